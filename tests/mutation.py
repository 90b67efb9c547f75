"""Seeded damage to files, of the kinds that editors, spreadsheets and disks do."""

import io
import json
import re
import zipfile

import numpy as np

_SPOKEN = """0 -0 -1 1e308 -1e308 1e-320 1e15 1e-12 nan inf 400 200 1,5 1.2.3 0x10 1_0 ٣ 12-61-00
x xy XYZ z angle distance direction z-angle dh point obs A N 2024-13-45 & < " ' , ; &#0; =1+1"""
WORDS = [*_SPOKEN.split(), "", " ", "\0", "9" * 400, "\ufeff"]
VALUES = [None, True, -1, 0, 2, 10**30, 0.5, "", "x", [], [[]], [1], ["x"], {}, {"x": 1}]


def damaged_bytes(data, random):
    at, size = random.randrange(len(data)), random.choice([1, 1, 4, 40])
    noise = random.randbytes(size)
    return random.choice(
        [
            data[:at],
            data[:at] + data[at + size :],
            data[:at] + noise + data[at:],
            data[:at] + noise + data[at + size :],
        ]
    )


def damaged_text(data, random):
    """Mostly whole words and lines, since other damage seldom gets past the parser."""
    for _ in range(random.choice([1, 1, 2, 3])):
        choice, lines = random.random(), data.splitlines(keepends=True)
        words = list(re.finditer(rb"[-\w.:]+", data))
        if not words:
            break
        if choice < 0.15:
            data = damaged_bytes(data, random)
        elif choice < 0.4:
            line = random.choice(lines)
            if random.random() < 0.6:
                lines.remove(line)
            if random.random() < 0.6:
                lines.insert(random.randrange(len(lines) + 1), line)
            data = b"".join(lines)
        else:
            values = [word for word in words if data[word.start() - 1] in b'",'] or words
            word = random.choice(values if random.random() < 0.8 else words)
            new = random.choice([random.choice(WORDS).encode()] * 2 + [random.choice(words)[0]])
            data = data[: word.start()] + new + data[word.end() :]
    return data


def absurd_number(data, random):
    """The file stays well formed, so the damage reaches the solver and the plots."""
    number = random.choice(list(re.finditer(rb'(?<=")[0-9.]+(?=")', data)))
    new = random.choice(_SPOKEN.split()[:12] + ["1e6", "1e100", "1e-100", "1e200"])
    return data[: number.start()] + new.encode() + data[number.end() :]


def damaged_archive(data, random):
    """Half of these keep valid checksums, as a file does that another program has rewritten."""
    if random.random() < 0.5:
        return damaged_bytes(data, random)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    name = random.choice([*members, *["header.json"] * len(members)])
    if random.random() < 0.1:
        del members[name]
    elif name == "header.json":
        members[name] = json.dumps(_other_value(json.loads(members[name]), random))
    else:
        array = np.load(io.BytesIO(members[name]))
        forms = [array.ravel()[1:], array[None], array.astype(np.float32), np.zeros_like(array)]
        np.save(buffer := io.BytesIO(), random.choice(forms))
        members[name] = buffer.getvalue()
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _other_value(value, random):
    if not value or not isinstance(value, dict | list) or random.random() < 0.1:
        return random.choice(VALUES)
    key = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
    if random.random() < 0.15:
        del value[key]
    else:
        value[key] = _other_value(value[key], random)
    return value
