import csv
import io

import pandas as pd

from headcount.tables import read_table, write_csv


def test_formulas_stay_text_and_numbers_stay_numbers():
    cells = ["=1+1", "+a", "-a", "@a", "\ta", "\ra", "a\r=b", "-2.5e3", "a=b", None]
    frame = pd.DataFrame({"=name": cells, "kind": pd.Categorical(["-x"] * 10), "value": -1.5})
    stream = io.StringIO()
    write_csv(frame, stream)
    header, *rows = csv.reader(io.StringIO(stream.getvalue()))
    assert header == ["'=name", "kind", "value"]
    assert [row[0] for row in rows] == ["'=1+1", "'+a", "'-a", "'@a", "'\ta", "'\na", "a\n=b", "-2.5e3", "a=b", ""]
    assert rows[0][1:] == ["'-x", "-1.5"]
    assert (frame.columns[0], frame.iloc[0, 0]) == ("=name", "=1+1")


def test_a_written_file_reads_back(tmp_path):
    write_csv(pd.DataFrame({"role": ["=crew", "Zoë"], "n": [1, 2]}, index=[5, 5]), tmp_path / "out.csv")
    table = read_table(tmp_path / "out.csv")
    assert table.headers == ["role", "n"]
    assert table.text("role").tolist() == ["=crew", "Zoë"]
