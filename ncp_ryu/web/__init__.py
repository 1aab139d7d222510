"""What the controller serves on NCP_HTTP: REST, its OpenAPI document, metrics, the dashboard."""
