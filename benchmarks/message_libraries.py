"""What a node would pay for pydantic in place of msgspec: python benchmarks/message_libraries.py

Each library defines a report and decodes one, in new processes that take turns.
"""

import json
import statistics
import subprocess
import sys

DEFINITIONS = {
    "msgspec": """
from msgspec import Meta, Struct, json as codec
class Report(Struct):
    negotiation: str
    round: Annotated[int, Meta(ge=1)]
    q: Annotated[float, Meta(ge=0)]
decode = codec.Decoder(Report).decode
""",
    "pydantic": """
from pydantic import BaseModel, Field
class Report(BaseModel):
    negotiation: str
    round: Annotated[int, Field(ge=1)]
    q: Annotated[float, Field(ge=0)]
decode = Report.model_validate_json
""",
}
PROGRAM = """
import psutil, time, timeit
from typing import Annotated
memory = psutil.Process().memory_info
began, before = time.process_time(), memory().rss
{}
loaded, grown = time.process_time() - began, memory().rss - before
payload = b'{{"negotiation":"0123456789abcdef","round":17,"q":0.1234567890123}}'
print([1000 * loaded, grown / 2**20, 10 * timeit.timeit(lambda: decode(payload), number=100_000)])
"""


def measure(library):
    program = PROGRAM.format(DEFINITIONS[library])
    return json.loads(subprocess.check_output([sys.executable, "-c", program]))


turns = [(measure("pydantic"), measure("msgspec")) for _ in range(9)]
for at, title in enumerate(["loading, ms", "memory, MiB", "decoding, µs"]):
    ratio = statistics.median(one[at] / other[at] for one, other in turns)
    own = statistics.median(other[at] for _, other in turns)
    print(f"{title}: msgspec {own:.2f}; pydantic × {ratio:.1f}")
