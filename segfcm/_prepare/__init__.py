"""What happens to the values before the solver sees them: noise, filters, bias, scaling."""
