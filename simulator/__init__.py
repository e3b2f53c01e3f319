"""Physical models of a charger chip, cell, supply and ADC, with fault injection."""
