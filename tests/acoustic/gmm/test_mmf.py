import math
import re

import numpy as np
import pytest

from asrstruct.acoustic.gmm.mmf import read_mmf
from asrstruct.errors import InputError

MACROS = """~o <STREAMINFO> 1 2 <VecSize> 2<NULLD><MFCC_0><DIAGC>
~v "floor" <VARIANCE> 2 0.5 2
~u "middle" <MEAN> 2 0 0
~m "wide" ~u "middle" <Variance> 2 9 9
~t "forward" <TRANSP> 4
0 1 0 0
0 0.6 0.3 0.1
0 0 0.5 0.5
0 0 0 0
~s "quiet" <NUMMIXES> 3
<MIXTURE> 1 0.25 <MEAN> 2 1 -1 ~v "floor" <GCONST> 3.7
<MIXTURE> 3 0.75 ~m "wide"
"""
HMMS = """~h "sil" <BEGINHMM> <NUMSTATES> 4
<STATE> 3 ~s "quiet"
<STATE> 2 <MEAN> 2 3e0 4 <VARIANCE> 2 1 1
~t "forward" <ENDHMM>
~h a-b+c <BeginHMM> <NumStates> 3 <State> 2 ~s "quiet"
<TransP> 3 0 0.7 0.3 0 0.9 0.1 0 0 0 <EndHMM>
"""


def read(folder, macros=MACROS, hmms=HMMS, tied="sil\nx-b+c a-b+c\n"):
    for name, text in {"macros": macros, "hmmdefs": hmms, "tied": tied}.items():
        (folder / name).write_text(text)
    return read_mmf([folder / "macros", folder / "hmmdefs"], folder / "tied")


def test_macros_are_shared_across_files(tmp_path):
    models = read(tmp_path)
    assert (models.kind, models.dim, [*models.hmms]) == ("MFCC_0", 2, ["sil", "a-b+c", "x-b+c"])
    plain, quiet = models.hmms["sil"].states
    assert plain.means.tolist() == [[3, 4]] and plain.weights.tolist() == [1]
    assert quiet is models.hmms["x-b+c"].states[0]
    assert quiet.weights.tolist() == [0.25, 0.75]
    assert quiet.means.tolist() == [[1, -1], [0, 0]]
    assert quiet.variances.tolist() == [[0.5, 2], [9, 9]]
    assert models.hmms["sil"].transitions[1].tolist() == [0, 0.6, 0.3, 0.1]


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("macros", "1 2 <Vec", "2 1 1 <Vec", "macros:1: only one stream"),
        ("macros", "<DIAGC>", "<FULLC>", "macros:1: <FULLC> is not supported"),
        ("macros", "0.5 2", "0 2", "macros:2: a variance is not positive"),
        ("macros", "2 0 0", "2 0 nan", "macros:3: expected a number, found nan"),
        ("macros", "0.6 0.3", "0.6 0.6", "macros:9: a row of the transition matrix"),
        ("macros", "0.75", "0.5", "macros:12: the mixture's weights"),
        ("hmms", '3 ~s "quiet"', '3 ~s "loud"', 'hmmdefs:2: ~s "loud" has not been defined'),
        ("hmms", "<MEAN> 2 3e0", "<MEAN> 3 1 3e0", "hmmdefs:3: <MEAN> has 3 values"),
        ("hmms", "<STATE> 3", "<STATE> 9", "hmmdefs:2: expected a whole number from 2 to 3"),
        ("hmms", "a-b+c", "sil", 'hmmdefs:5: ~h "sil" is defined twice'),
        ("hmms", "<EndHMM>", "", "hmmdefs:6: expected <ENDHMM>, found the end"),
        ("hmms", HMMS, "\n", "no HMM is defined"),
        ("tied", "sil", "sil\nx y", "tied:2: expected"),
    ],
)
def test_errors_name_the_line(tmp_path, file, old, new, message):
    text = {"macros": MACROS, "hmms": HMMS, "tied": "sil"}[file]
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, **{file: text.replace(old, new)})


def test_variances_of_a_real_file_give_its_constants(shared_data):
    folder = shared_data / "formats/mmf"
    models = read_mmf([folder / "macros", folder / "hmmdefs"])
    assert (len(models.hmms), models.kind, models.dim) == (70, "MFCC_D_A_0", 39)
    assert models.hmms["sp"].states[0] is models.hmms["sil"].states[1]
    states = {state for hmm in models.hmms.values() for state in hmm.states}
    found = [39 * math.log(2 * math.pi) + np.log(v).sum() for s in states for v in s.variances]
    stated = map(float, re.findall(r"<GCONST> (\S+)", (folder / "hmmdefs").read_text()))
    np.testing.assert_allclose(sorted(found), sorted(stated), atol=1e-3)
