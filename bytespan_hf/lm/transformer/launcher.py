"""What the user told `accelerate launch`, which its environment variables do not always show."""

import os
from argparse import Namespace
from pathlib import Path


def precision_was_chosen() -> bool:
    """The launcher exports "no" both when it is asked to and when it is told nothing, so its command is read."""
    exported = os.environ.get("ACCELERATE_MIXED_PRECISION")
    if exported != "no" or (launch := _launch_arguments()) is None:
        return exported is not None
    from accelerate.commands.config import default_config_file, load_config_from_file

    if launch.mixed_precision is not None or launch.cpu:
        return True
    has_config = launch.config_file is not None or os.path.isfile(default_config_file)
    return has_config and load_config_from_file(launch.config_file).mixed_precision is not None


def _launch_arguments() -> Namespace | None:
    import psutil  # accelerate requires it.
    from accelerate.commands.launch import launch_command_parser

    try:
        for parent in psutil.Process().parents():
            words = parent.cmdline()
            # Before it may stand the interpreter and its options.
            for index, word in enumerate(words[:4]):
                name, rest = Path(word).name.removesuffix(".exe"), words[index + 1 :]
                if name in ("accelerate", "accelerate.commands.accelerate_cli") and rest[:1] == ["launch"]:
                    return launch_command_parser().parse_args(rest[1:])
                if name in ("accelerate-launch", "accelerate.commands.launch"):
                    return launch_command_parser().parse_args(rest)
    except psutil.Error:
        pass
    return None
