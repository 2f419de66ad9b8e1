import tabulate
from hypothesis import given
from hypothesis import strategies as st

from iscsisync.report.formats import table

CELLS = st.one_of(st.text("a1 #é", max_size=6), st.integers(0, 10**6))


@given(st.lists(st.tuples(CELLS, CELLS, CELLS), min_size=1), st.text("lr", min_size=3, max_size=3))
def test_tables_are_laid_out_as_a_library_does(rows, alignment):
    headers, sides = ("name", "", "a size"), {"l": "left", "r": "right"}
    tabulate.MIN_PADDING = 0
    columns = [sides[letter] for letter in alignment]
    expected = tabulate.tabulate(rows, headers, "simple", disable_numparse=True, colalign=columns)
    assert table(rows, headers, alignment) == expected
