"""The scanning of text files."""
