from hypothesis import given, settings
from hypothesis import strategies as st

from bgforecast.readers.parsing import sheets


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(st.text("a1é ,,;\t|\n\n\0\x0b\x85\u2028\ufeff\\'", min_size=1), st.sampled_from("\t;|,"), st.integers(1, 5))
def test_polars_splits_text_without_quotes_as_pythons_csv_module_does(text, mark, width):
    quick = sheets._tidy(sheets._unquoted_cells(text, mark, width))
    usual = sheets._tidy(sheets._quoted_cells(None, text, mark, width))
    assert quick.schema == usual.schema
    assert quick.rows() == usual.rows()
