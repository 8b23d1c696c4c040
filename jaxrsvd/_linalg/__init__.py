"""Dense linear algebra on panels (tall, narrow matrices) and small square matrices."""
