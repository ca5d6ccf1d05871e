"""What the cards of datasets and models tell a reader who has only the repository."""

import pytest

from bytespan_hf.cards.manifest import new_manifest
from bytespan_hf.cards.render import Address, render_card


def dataset_card(*origins):
    return render_card(new_manifest("dataset", {"subsets": [{"data": data} for data in origins]}), Address()).body


def signals_in(card):
    table = card.partition("| Signal | Value at a byte |\n| --- | --- |\n")[2].partition("\n\n")[0]
    return [line.split("`")[1] for line in table.splitlines()]


def test_a_dataset_card_lists_the_signals_that_it_holds_and_no_others():
    lm = {"lm": {"kind": "ngram"}}
    card = dataset_card({"signals": ["entropy"]} | lm)
    assert signals_in(card) == ["entropy"] and "surprisal" not in card and "in nats" in card
    card = dataset_card({"signals": ["entropy"]} | lm, {"signals": ["eos_surprisal", "entropy", "mine"]} | lm)
    assert signals_in(card) == ["entropy", "eos_surprisal", "mine"]


def test_a_dataset_card_claims_no_unit_for_values_that_came_with_the_data():
    card = dataset_card({"signals": ["Surprisal", "Space Probability"]})
    assert signals_in(card) == ["Surprisal", "Space Probability"] and "nats" not in card and "`input_ids`" in card


@pytest.mark.parametrize(("kind", "command"), [("ngram", "pip install ."), ("transformer", 'pip install ".[lm]"')])
def test_cards_say_how_to_install(kind, command):
    assert f"`{command}`" in render_card(new_manifest("model", {"model": {"kind": kind}}), Address()).body
    assert "`pip install .`" in dataset_card({"signals": ["entropy"]})
