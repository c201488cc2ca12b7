"""A model as text, HTML and plots."""
