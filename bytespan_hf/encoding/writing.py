"""One pass from documents to the shards of a folder. What an earlier run wrote is checked, and not written again."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import groupby
from typing import Any

from ..core.errors import empty_corpus
from ..core.output import atomic_folder
from ..core.parallel import imap
from ..core.progress import Progress
from .arranging import Arrangement
from .documents import DocumentEncoder, Ids
from .folder import VALIDATION, IdsFolder, split_of
from .shards import Part, ShardWriter, in_parts
from .texts import Texts


def is_arranged(folder: IdsFolder) -> bool:
    """Whether the shards are all made from staged parts, which are then needed no more."""
    return "is_staged" in folder.run and folder.run["finished"] and folder.has(*folder.shards(folder.run))


def write_parts(
    folder: IdsFolder, stream: Iterator[Texts], encoder: DocumentEncoder, shard_bytes: int, threads: int
) -> None:
    parts, staged = folder.run["parts"], "is_staged" in folder.run
    place, known = folder.staging if staged else folder.path, [part["documents"] for part in parts]
    is_done = is_arranged(folder)
    kept = {number for number, part in enumerate(parts) if is_done or folder.has(*part["shards"], place=place)}

    def encode(numbered: tuple[int, Texts]) -> tuple[int, Texts, Ids | None]:
        number, texts = numbered
        if number >= len(known) and folder.run.get("input_has_ended"):
            raise folder.other_input()
        return number, texts, None if number in kept else encoder.encode(texts)

    def next_name(split: str, number: int) -> str:
        earlier = [split_of(shard) for part in parts[:number] for shard in part["shards"]]
        return f"{split}-{earlier.count(split):06d}"

    number = -1
    for number, group in groupby(imap(encode, in_parts(stream, known, shard_bytes), threads), lambda each: each[0]):
        with nullcontext(place) if number in kept else atomic_folder(place) as new:
            names = [next_name(split, number) for split in (folder.split, VALIDATION)]
            part = Part([ShardWriter(new, name, encoder.dtype, encoder.has_masks, staged) for name in names])
            for _, texts, encoded in group:
                part.add(texts, encoded)
            # Version 1 has one digest, of all the input.
            if number < len(known) and parts[number].get("digest", part.digest) != part.digest:
                raise folder.other_input()
            if number in kept:
                continue
            entry = part.finish(may_cut="version_1_input" not in folder.run)
            folder.make_way_for([] if staged else new.iterdir())
        parts[number : number + 1] = [entry]
        folder.save()
    if number + 1 < len(known):
        raise folder.other_input()


def finish(
    folder: IdsFolder, encoder: DocumentEncoder, progress: Progress, run_all: Callable[..., Iterable[Any]] = map
) -> None:
    """After all of the input is read. `run_all` is a `map`, here or on a cluster."""
    run = folder.run
    staged = [shard for part in run["parts"] for shard in part["shards"]]
    if not staged:
        raise empty_corpus()
    run["input_has_ended"] = True
    if "is_staged" in run and not is_arranged(folder):
        folder.save()
        for split in dict.fromkeys(map(split_of, staged)):
            own = [shard for shard in staged if split_of(shard) == split]
            arrangement = Arrangement(folder.staging.absolute(), own, encoder.dtype, run["shard_bytes"])
            _arrange(folder, split, arrangement, progress, run_all)
    if folder.mark or not run["finished"]:
        folder.save(finished=True)


def _arrange(
    folder: IdsFolder, split: str, arrangement: Arrangement, progress: Progress, run_all: Callable[..., Iterable[Any]]
) -> None:
    arranged = folder.run.setdefault("arranged", {})
    filled = arrangement.give_keys(folder.run.get("shuffle"))
    ranges = {f"{split}-{count:06d}": number for count, number in enumerate(filled)}
    whole = {name for name, shard in arranged.items() if folder.has(shard)}
    missing = [name for name in ranges if name not in whole]
    with progress.stage("Shuffling" if "shuffle" in folder.run else "Joining", len(missing), "shards") as advance:
        for shard in run_all(arrangement.write_shard, [ranges[name] for name in missing], missing):
            files = list((arrangement.folder / shard["name"]).iterdir())
            with atomic_folder(folder.path) as new:
                folder.make_way_for([file.replace(new / file.name) for file in files])
            arranged[shard["name"]] = shard
            folder.save()
            advance(1)
