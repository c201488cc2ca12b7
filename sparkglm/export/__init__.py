"""A model for use away from Spark: JSON and its scorer, SQL, rating tables and MLflow."""
