"""The examples in the manual's pages."""
import re
import textwrap

from testlab import ROOT


def example(page, words):
    """The one code block that has these words."""
    blocks = re.findall(r"(?:^    .*\n)+", (ROOT / f"man/{page}.md").read_text(), re.M)
    found, = (block for block in blocks if words in block)
    return textwrap.dedent(found)
