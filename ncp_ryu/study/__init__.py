"""The placement study: networks, traces and algorithms, with no switches and no root."""
