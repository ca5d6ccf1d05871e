"""The account of chats' roles, from which the trainer picks those that become tokens."""

import json

from sample_files import account, in_tmp_path, write  # noqa: F401


def chats(name, roles):
    rows = [
        [{"role": role, "content": f"Question {name} {number}. " * 40}, {"role": "assistant", "content": "Yes."}]
        for number, role in enumerate(roles)
    ]
    return write(name, "\n".join(json.dumps({"messages": turns}) for turns in rows))


def test_every_role_is_counted_exactly_in_any_order():
    roles = [f"Ada{number}" for number in range(500)]
    files = [chats("a.jsonl", roles), chats("b.jsonl", roles[:300] * 2)]
    counted = account(files)["role_documents"]
    assert {role: own["chats"] for role, own in counted.items()} == (
        dict.fromkeys(roles, 1) | dict.fromkeys(roles[:300], 3) | {"assistant": 1100}
    )
    assert [len(counted[role]["hashes"]) for role in ("assistant", "Ada0", "Ada299", "Ada300")] == [20, 3, 2, 1]
    assert account(files[::-1])["role_documents"] == counted


def test_a_role_for_each_chat_keeps_the_account_small():
    files = [chats(f"{name}.jsonl", [f"{name}{number}" for number in range(2500)]) for name in "AB"]
    counted = account(files)["role_documents"]
    assert counted["assistant"]["chats"] == 5000 and len(json.dumps(counted)) < 150_000
    assert account(files[::-1])["role_documents"] == counted
