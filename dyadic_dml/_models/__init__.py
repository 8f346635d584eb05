"""The statsmodels classes that users build, and the saved form. It may import all below it."""
