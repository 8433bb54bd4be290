"""The bundled covariance estimators, one a file."""
