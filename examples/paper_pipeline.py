"""The paper's English experiment, from FineWeb-Edu to the Hub.

    python examples/paper_pipeline.py YOUR_HUB_NAME

It splits the corpus in three, trains the byte-level Transformer on the first part, scores the second, trains the
paper's five kinds of tokenizer at three sizes, and evaluates them on the third. The model's checkpoints, the scores
and the tokenizers go to three private repositories. It needs the `lm` extra, and at the default sizes a GPU. Run it
again after an interruption: the model resumes from its last checkpoint, and finished scores are reused.

For a trial on a CPU that sends nothing:

    python examples/paper_pipeline.py me --documents 3000 --preset tiny --vocab-sizes 2000 --dry-run
"""

import argparse
from pathlib import Path

from datasets import load_dataset, load_from_disk

from bytespan_hf import ByteSpanTrainer, TransformerLM, evaluate, push_to_hub, score_dataset, split_corpus
from bytespan_hf.corpus.origin import mark_description
from bytespan_hf.evaluation import format_table, train_baselines

PAPER_SETTINGS = [
    ("global", "incremental"),
    ("monotonic", "frequency"),
    ("monotonic", "seeding"),
    ("combined", "frequency"),
    ("combined", "seeding"),
]

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("owner", help="your user or organization on the Hub")
parser.add_argument("--dataset", default="HuggingFaceFW/fineweb-edu")
parser.add_argument("--config-name", default="sample-10BT")
parser.add_argument("--documents", type=int, default=400_000, help="how many to stream")
parser.add_argument("--subset-bytes", type=int, default=500_000_000, help="the most text in each of the three parts")
parser.add_argument("--preset", default="paper")
parser.add_argument("--max-steps", type=int)
parser.add_argument("--signal", default="surprisal", choices=["surprisal", "entropy"])
parser.add_argument("--vocab-sizes", type=int, nargs="+", default=[16_000, 32_000, 64_000])
parser.add_argument("--morphology", help="gold segmentations: see docs/evaluation.md")
parser.add_argument("--lexical-decision", help="lexical decision data: see docs/evaluation.md")
parser.add_argument("--output", type=Path, default=Path("paper-run"))
parser.add_argument("--dry-run", action="store_true", help="list what would be pushed")
args = parser.parse_args()
hub = {"private": True, "dry_run": args.dry_run}
gold = {"morphology": args.morphology, "lexical_decision": args.lexical_decision}

corpus = load_dataset(args.dataset, args.config_name, split="train", streaming=True)
subsets = split_corpus(corpus.select_columns("text").take(args.documents), max_bytes=args.subset_bytes)
# A Dataset does not remember its name on the Hub. Noted here, the name reaches every card.
for subset in subsets.values():
    subset.info.description = mark_description("", {"dataset": args.dataset, "config": args.config_name})

lm = TransformerLM.fit(subsets["model"], preset=args.preset, max_steps=args.max_steps, output=args.output / "lm")
push_to_hub(args.output / "lm", f"{args.owner}/bytespan-lm", **hub)

scores = args.output / f"stats-{lm.fingerprint()[:12]}"
if not (scores / "state.json").exists():
    score_dataset(subsets["tokenizer"], lm, signals=["surprisal", "entropy"]).save_to_disk(str(scores))
stats = load_from_disk(str(scores))
push_to_hub(stats, f"{args.owner}/bytespan-stats", **hub)

results = {}
for size in args.vocab_sizes:
    for name, baseline in train_baselines(subsets["tokenizer"], size).items():
        results[f"{name}-{size}"] = evaluate(baseline, subsets["evaluation"], **gold)
    for constraint, method in PAPER_SETTINGS:
        name = f"{args.signal}-{constraint}-{method}-{size}"
        trainer = ByteSpanTrainer(vocab_size=size, signal=args.signal, constraint=constraint, method=method)
        tokenizer = trainer.train_from_dataset(stats)
        results[name] = evaluate(tokenizer, subsets["evaluation"], **gold)
        tokenizer.save_pretrained(args.output / name, evaluation=results[name])
        push_to_hub(args.output / name, f"{args.owner}/bytespan-tokenizers", subfolder=name, **hub)
print(format_table(results))
