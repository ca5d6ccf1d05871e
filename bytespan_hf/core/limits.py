"""Limits on input, all far above real use. Past them we refuse at once rather than run out of memory."""

MAX_DOCUMENT_BYTES = 1 << 30
# A document's signal, of four bytes for each, must fit one page of a Parquet file, which holds 2 GiB.
MAX_SCORED_BYTES = 500 << 20
# Rows that are shorter than this are a few words, which two people may well write alike. So they are never copies.
SHORTEST_COPY_BYTES = 64
MAX_VOCAB_SIZE = 1 << 24
MAX_NGRAM_ORDER = 32
# Lists and objects within one another, in a field that is copied. Arrow and Parquet cannot store many more.
MAX_NESTING = 32
MAX_GROUPS = 1 << 16
# Bytes of text, each counted as often as its weight says. No count can then overflow 64 bits.
MAX_WEIGHTED_BYTES = 1 << 62

# WordPiece matching is worse than quadratic in a pre-token's length, so longer runs are cut.
MAX_PRETOKEN_CHARACTERS = 64
# A pre-token joins a few such runs, such as white space and a word, of characters of up to four bytes.
MAX_PRETOKEN_BYTES = 16 * MAX_PRETOKEN_CHARACTERS
