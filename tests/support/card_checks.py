"""Reading a card as its readers do."""

import yaml
from markdown_it import MarkdownIt


def parse_markdown(card):
    return MarkdownIt("commonmark").enable("table").parse(card.partition("\n---\n")[2])


def run_snippets(card):
    """Run the card's Python blocks in order, and return their variables."""
    snippets = [token.content for token in parse_markdown(card) if token.type == "fence" and token.info == "python"]
    assert snippets
    variables = {}
    for snippet in snippets:
        exec(snippet, variables)
    return variables


def metadata_of(card):
    return yaml.safe_load(card.partition("\n---\n")[0]) or {}
