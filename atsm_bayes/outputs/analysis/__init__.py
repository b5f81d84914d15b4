"""What is done with a fit. All of it is written against Process, and none asks for the family."""
