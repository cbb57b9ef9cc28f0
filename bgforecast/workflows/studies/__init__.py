"""Studies: a matrix of settings × people × seeds, and the tables that compare them."""
