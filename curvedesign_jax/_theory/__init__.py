"""Pure functions of a problem and a design: information, criterion, certificate."""
