"""SentencePiece's Unigram, set to be lossless, as a `tokenizers.Tokenizer`. Needs `pip install sentencepiece`."""

import io

from tokenizers import Tokenizer, decoders, models, normalizers


def train_unigram(texts, vocab_size):
    import sentencepiece

    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=(line for text in texts for line in text.split("\n") if line),
        model_writer=model,
        vocab_size=vocab_size,
        byte_fallback=True,
        normalization_rule_name="identity",
        remove_extra_whitespaces=False,
        add_dummy_prefix=False,
        allow_whitespace_only_pieces=True,
        max_sentence_length=1 << 20,
        minloglevel=2,
    )
    trained = sentencepiece.SentencePieceProcessor(model_proto=model.getvalue())
    pieces = [(trained.id_to_piece(index), trained.get_score(index)) for index in range(trained.get_piece_size())]
    tokenizer = Tokenizer(models.Unigram(pieces, trained.unk_id(), byte_fallback=True))
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    sample = texts[:: max(1, len(texts) // 100)]
    ours, theirs = sum(map(len, tokenizer.encode_batch(sample))), sum(map(len, trained.encode(sample)))
    assert abs(ours / theirs - 1) < 0.001, "The conversion changes the number of tokens."
    return tokenizer
