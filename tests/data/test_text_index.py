import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from heta_pyg.data import text_index

word = st.text("abé", max_size=3)


@given(st.lists(word, unique=True), st.lists(word), st.booleans())
def test_it_agrees_with_a_list_even_if_all_hashes_collide(texts, wanted, collide):
    with pytest.MonkeyPatch.context() as patch:
        if collide:
            patch.setattr(text_index, "hashes", lambda strings: np.full(len(strings), 2**64 - 1, np.uint64))
        index = text_index.TextIndex(pa.array(["cut off", *texts], pa.large_string())[1:])
        found = index.find(pa.array(wanted, pa.large_string()))
    assert found.tolist() == [texts.index(text) if text in texts else -1 for text in wanted]
