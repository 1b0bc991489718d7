"""Study files, formulas and data tables."""
