"""What is to be adjusted: observations, objective terms and bounds."""
