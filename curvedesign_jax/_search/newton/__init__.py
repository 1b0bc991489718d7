"""The Newton finish. `docs/newton.md` derives it in the same words."""
