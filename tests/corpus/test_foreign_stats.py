"""Stats that other people's models scored: their ids, their names and their mistakes."""

import warnings

import numpy as np
import pyarrow as pa
import pytest
from sample_files import as_parquet, in_tmp_path, write  # noqa: F401

from bytespan_hf import ByteSpanError, ByteSpanTrainer
from bytespan_hf.tokenizer.tokens import BYTES_IN_ID_ORDER

pytestmark = pytest.mark.filterwarnings("ignore:The (vocabulary|corpus)")
ORDERS = {
    "plain bytes": lambda byte: byte,
    "ByT5": lambda byte: byte + 3,
    "BLT": lambda byte: byte + 4,
    "GPT-2": BYTES_IN_ID_ORDER.index,
    "three special tokens": lambda byte: 3 + BYTES_IN_ID_ORDER.index(byte),
}


def trainer(**settings):
    return ByteSpanTrainer(600, show_progress=False, **settings)


@pytest.fixture(scope="module")
def rows(stats):
    return [{"text": row["text"], "surprisal": row["surprisal"]} for row in stats.select(range(30))]


def warnings_of(call, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments)
    return " ".join(str(each.message) for each in caught if "ocabulary" not in str(each.message))


@pytest.mark.parametrize("order", ORDERS)
def test_ids_are_never_decoded_in_a_guessed_order(rows, order):
    theirs = [
        {"input_ids": list(map(ORDERS[order], row["text"].encode())), "Surprisal": row["surprisal"]} for row in rows
    ]
    with pytest.raises(ByteSpanError, match=r"order that is not known|not the id of a byte"):
        trainer().count(theirs)
    with_text = [own | {"text": row["text"]} for own, row in zip(theirs, rows, strict=True)]
    assert trainer().count(with_text) == trainer().count(rows)
    with pytest.raises(ByteSpanError, match=r"does not spell the text|not the id of a byte"):
        trainer().count([row | {"text": "Other " + row["text"]} for row in with_text])


def test_plain_ids_of_dna_are_not_taken_for_other_letters():
    with pytest.raises(ByteSpanError, match="order that is not known"):
        trainer().count([{"input_ids": list(b"GATTACA" * 9), "Surprisal": [1.0] * 63}])


FITS = {
    "one value for each byte,": lambda row: row["surprisal"],
    "as if for a BOS": lambda row: [0.0, *row["surprisal"]],
    "as if no BOS came before": lambda row: row["surprisal"][1:],
    "one for each character": lambda row: row["surprisal"][: len(row["text"])],
    "one for each token": lambda row: row["surprisal"][::4],
}


@pytest.mark.parametrize("fit", FITS)
def test_a_column_that_looks_like_a_signal_is_never_passed_over_in_silence(rows, fit):
    rows = [
        {"text": "é" * (2 + n) + row["text"], "surprisal": [1.5] * (4 + 2 * n) + row["surprisal"]}
        for n, row in enumerate(rows[:5])
    ]
    own = [{"text": row["text"], "losses": FITS[fit](row), "embedding": [0.5] * 64} for row in rows]
    write("a.parquet", as_parquet(pa.Table.from_pylist(own)))
    for call, data in ((trainer().train, "a.parquet"), (trainer().train_from_iterator, own)):
        message = warnings_of(call, data)
        assert "'losses' looks like a signal" in message and fit in message and "--signal losses" in message
        assert "embedding" not in message
    if fit != "one value for each byte,":
        with pytest.raises(ByteSpanError, match=fit):
            trainer(signal="losses").train("a.parquet")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda values: values, None),
        (lambda values: values - 100, None),
        (lambda values: -values, "looks inverted"),
        (lambda values: np.exp(-values), "looks inverted"),
        (lambda values: -np.random.default_rng(0).random(len(values)), "looks inverted"),
        (lambda values: np.roll(values, 1), "shifted by one place.*BOS"),
        (lambda values: np.roll(values, -1), "shifted by one place.*next byte"),
    ],
)
def test_a_signal_that_runs_the_wrong_way_or_is_shifted_is_named(rows, change, message):
    own = [{"text": row["text"], "own": change(np.array(row["surprisal"])).tolist()} for row in rows]
    if message is None:
        assert warnings_of(trainer(signal="own").count, own) == ""
        return
    with pytest.warns(UserWarning, match=message):
        assert "'own' looks" in trainer(signal="own").count(own).summary()


def test_a_subwords_loss_on_its_first_byte_is_not_called_shifted(rows):
    own = [{"text": row["text"], "own": [5.0 * (byte == 32) for byte in row["text"].encode()]} for row in rows]
    assert warnings_of(trainer(signal="own").count, own) == ""


def test_one_number_a_row_is_no_signal(texts):
    table = pa.table({"text": texts[:5], "entropy": [4.2] * 5})
    write("a.parquet", as_parquet(table))
    table.to_pandas().to_csv("a.csv")
    expected = trainer().count_text(texts[:5])
    assert trainer().count_files("a.parquet") == trainer().count_files("a.csv") == expected


def test_a_tensor_column_is_read_like_a_list():
    values = np.random.default_rng(0).random((3, 4), np.float32)
    texts = ["abcd", "a bc", "abcd"]
    write(
        "a.parquet",
        as_parquet(pa.table({"text": texts, "surprisal": pa.FixedShapeTensorArray.from_numpy_ndarray(values)})),
    )
    assert trainer().count_files("a.parquet") == trainer().count(
        pa.table({"text": texts, "surprisal": values.tolist()})
    )
