"""What a tokenizer is: its alphabet, its pipeline, the WordPiece file, and the transformers wrapper."""
