"""What someone who knows `BpeTrainer` is likely to try is either right or named as a mistake."""

import copy
import inspect
import pickle
from dataclasses import dataclass, fields, replace

import numpy as np
import pytest
from tokenizers import Tokenizer, models
from tokenizers.trainers import BpeTrainer

from bytespan_hf import ByteSpanError, ByteSpanTrainer


class Labelled(ByteSpanTrainer):
    def __init__(self, label, **settings):
        super().__init__(**settings)
        self.label = label


@dataclass(repr=False)
class WithAField(ByteSpanTrainer):
    label: str = "mine"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"vocabsize": 1000}, "has no setting 'vocabsize'. Did you mean 'vocab_size'?"),
        ({"post_processor": None}, "Did you mean 'template'?"),
        ({"xyz": 1}, "help(ByteSpanTrainer) lists them."),
        ({"vocab_size": "1000"}, "vocab_size='1000' cannot be used. Give a whole number"),
        ({"vocab_size": 3e4}, "vocab_size=30000.0 cannot be used. Give a whole number"),
        ({"vocab_size": None}, "vocab_size=None cannot be used"),
        ({"min_frequency": "2"}, "min_frequency='2' cannot be used"),
        ({"threshold": [1]}, "threshold=[1] cannot be used. Give a number"),
        ({"superwords": "false"}, "superwords='false' cannot be used. Give True or False."),
        ({"continuing_subword_prefix": b"##"}, "b'##' cannot be used for continuing_subword_prefix"),
        ({"special_tokens": 3}, "special_tokens must be a list, not int."),
        ({"special_tokens": "<s>"}, "Write ['<s>']."),
        ({"special_tokens": {"eos_token": "</s>"}}, "Give roles as arguments"),
        ({"special_tokens": {"<pad>": 3999}}, "take the ids 0, 1"),
        ({"initial_alphabet": 256}, "initial_alphabet must be a list"),
        ({"group_weights": [1, 2]}, "Give a dict"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(ByteSpanError) as caught:
        ByteSpanTrainer(**settings)
    assert message in str(caught.value)


def test_a_mistake_in_an_attribute_is_named():
    trainer = ByteSpanTrainer()
    trainer.vocab_size = "1000"
    with pytest.raises(ByteSpanError, match="vocab_size='1000' cannot be used"):
        trainer.train_from_iterator(["text"])


def test_a_tokenizer_or_a_trainer_in_place_of_the_text_or_the_model_is_named(tokenizer):
    trainer = ByteSpanTrainer()
    for wrong in (Tokenizer(models.BPE()), tokenizer, BpeTrainer(), trainer):
        message = rf"^ByteSpanTrainer was given a {type(wrong).__name__}\. .*trainer\.train\(files\)"
        for method in (trainer.train, trainer.train_from_iterator, trainer.count_files, trainer.count_text):
            for arguments in ((wrong, ["a.txt"]), (["a.txt"], wrong)):
                with pytest.raises(TypeError, match=message):
                    method(*arguments)
        with pytest.raises(TypeError, match=message):
            trainer.train_from_dataset(wrong)


@pytest.mark.parametrize("method", ["train", "count_files"])
@pytest.mark.parametrize(
    ("name", "fix"),
    [("text_colum", "Did you mean 'text_column'"), ("vocab_size", "It is a setting"), ("trainer", "Choose from: lm,")],
)
def test_a_misspelled_keyword_is_named_before_any_file_is_opened(method, name, fix):
    with pytest.raises(TypeError, match=f"^ByteSpanTrainer takes no argument '{name}' with its files. {fix}"):
        getattr(ByteSpanTrainer(), method)("missing.txt", **{name: 1})


def test_types_that_stand_in_for_the_declared_ones_are_taken():
    numbers = {"vocab_size": np.int64(900), "threshold": np.float32(1), "margin": 1, "min_frequency": 0}
    flags = {"show_progress": 0, "add_prefix_space": np.True_, "superwords": None}
    trainer = ByteSpanTrainer(special_tokens=iter(["<s>"]), initial_alphabet="éß", **numbers, **flags)
    assert (trainer.special_tokens, trainer.initial_alphabet) == (["<s>"], ["é", "ß"])


def test_the_signature_subclasses_and_copies_are_those_of_a_dataclass():
    parameters = inspect.signature(ByteSpanTrainer).parameters
    assert list(parameters) == [field.name for field in fields(ByteSpanTrainer)]
    assert parameters["vocab_size"].default == 30000
    assert replace(ByteSpanTrainer(900), margin=1) == ByteSpanTrainer(900, margin=1)
    for trainer in (Labelled("x", vocab_size=900), WithAField(900, label="x")):
        for again in (pickle.loads(pickle.dumps(trainer)), copy.deepcopy(trainer)):
            assert (type(again), again.label, again.vocab_size) == (type(trainer), "x", 900)
    with pytest.raises(TypeError, match=r"^Labelled has no setting 'vocab'"):
        Labelled("x", vocab=900)
