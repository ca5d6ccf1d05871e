"""The guide runs as it is written, with the real TRL and lm-evaluation-harness."""

import math
import re
import shlex

import pytest
from paths import ROOT
from transformers import AutoTokenizer

pytestmark = pytest.mark.integration


def test_the_guide_leads_from_a_corpus_to_a_score(texts, run_cli, tmp_path, monkeypatch):
    pytest.importorskip("lm_eval")
    monkeypatch.chdir(tmp_path)
    for setting in ("huggingface_hub.constants.HF_HUB_OFFLINE", "datasets.config.HF_HUB_OFFLINE"):
        monkeypatch.setattr(setting, True)
    monkeypatch.setattr("bytespan_hf.corpus.demo_text.python_library", lambda: texts)
    guide = (ROOT / "docs" / "guide.md").read_text("utf-8").replace("STEPS, CONTEXT = 200,", "STEPS, CONTEXT = 20,")
    variables = {}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", guide, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(block, variables)
        else:
            result = run_cli(*shlex.split(block)[1:])
            assert result.code == 0, result.err

    tokenizer, chat = variables["tokenizer"], variables["chats"][0]["messages"]
    assert variables["validation_loss"] < math.log(len(tokenizer)) - 0.5
    batch = variables["sft"].data_collator([variables["sft"].train_dataset[0]])
    assert batch["input_ids"][0].tolist() == tokenizer.apply_chat_template(chat, return_dict=True)["input_ids"]
    assert tokenizer.decode(batch["labels"][batch["labels"] >= 0]) == chat[1]["content"] + tokenizer.eos_token
    assert variables["dpo"].state.global_step == 2
    assert AutoTokenizer.from_pretrained("dpo").encode(texts[0]) == tokenizer.encode(texts[0])
    assert 0 < variables["scores"]["acc,none"] < 1
