"""Small simulated field tables, and ways to see how a model read them. Nothing here compiles."""

import re

import numpy as np
import pandas as pd
import pytest
from advice_guard import follows
from ruamel.yaml import YAML
from support import model_of

from mcmc_engine import InputError


def point_counts(sites=24, visits=3, periods=None):
    """A long table. Site 1 has a zero."""
    rng = np.random.default_rng(5)
    keys = {"site": [f"P{site:02}" for site in range(1, sites + 1)], "period": periods or [1]}
    table = pd.MultiIndex.from_product([*keys.values(), range(1, visits + 1)], names=[*keys, "visit"])
    table = table.to_frame(index=False)
    table["count"] = rng.binomial(np.repeat(rng.poisson(4, len(table) // visits), visits), 0.5)
    table.loc[0, "count"] = 0
    table["wind"] = rng.integers(0, 6, len(table))
    return table if periods else table.drop(columns="period")


def wide_counts(stem="visit"):
    table = point_counts().pivot(index="site", columns="visit", values="count")
    return table.rename(columns=lambda visit: f"{stem}{visit}").reset_index()


def sightings(animals=60, occasions=6):
    """(animals, occasions) of 0 and 1, with a capture in each row."""
    rng = np.random.default_rng(6)
    seen = rng.binomial(1, 0.4, (animals, occasions))
    seen[np.arange(animals), rng.integers(0, occasions, animals)] = 1
    return seen


def history_texts(seen):
    return ["".join(map(str, row)) for row in seen]


def config_of(counts, model="nmixture", **formulas):
    return {"model": model, "data": {"counts": counts}, "formulas": formulas}


def codes(model):
    return [caution.code for caution in model.study.cautions]


def warning(model, code):
    (found,) = [caution for caution in model.study.cautions if caution.code == code]
    return found


def refusal(config):
    with pytest.raises(InputError) as caught:
        model_of(config)
    return str(caught.value)


def design(model, rate):
    return model.parameters.rates[rate].design


def counts_read(model):
    """Each count by its keys."""
    table = model.study.tables["counts"]
    keys = [table[key].cells() for key in ("site", "period", "visit") if key in table]
    return dict(zip(zip(*keys), table["count"].cells()))


def advice(message, key):
    """What a message tells the user to write for this key, in quotes, as YAML reads it."""
    match = re.search(rf'"({key}: .*?)"(?=[ .,;]|$)', message)
    assert match, message
    follows(message)
    return YAML(typ="safe").load(match[1])


def following(config, message, key, table="counts"):
    """The config with the message's advice added to a table's entry."""
    entry = config["data"][table]
    entry = dict(entry) if isinstance(entry, dict) else {"path": entry}
    for name, value in advice(message, key).items():
        entry[name] = entry.get(name, {}) | value if isinstance(value, dict) else value
    return config | {"data": config["data"] | {table: entry}}


def saved(folder, content, name="counts.csv"):
    """The path of a file with this text, these bytes or this DataFrame."""
    text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return str(folder / name)


def rows_of(frame):
    return [list(frame.columns), *frame.astype(object).where(frame.notna(), None).to_numpy().tolist()]


def workbook(path, sheets, merges=(), hidden=()):
    """An .xlsx, .xls or .ods file. merges are (first row, last row, first column, last column), from 0."""
    {".xlsx": _xlsx, ".xls": _xls, ".ods": _ods}[path.suffix](path, sheets, merges, hidden)
    return str(path)


def _xlsx(path, sheets, merges, hidden):
    import xlsxwriter

    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for title, rows in sheets.items():
            sheet = book.add_worksheet(title)
            for top, bottom, left, right in merges:
                sheet.merge_range(top, left, bottom, right, "")
            for at, row in enumerate(rows):
                sheet.write_row(at, 0, row)
            sheet.hide() if title in hidden else sheet.activate()


def _xls(path, sheets, merges, hidden):
    import xlwt

    book = xlwt.Workbook()
    for title, rows in sheets.items():
        sheet = book.add_sheet(title, cell_overwrite_ok=True)
        sheet.visibility = int(title in hidden)
        for merge in merges:
            sheet.merge(*merge)
        for at, row in enumerate(rows):
            for column, cell in enumerate(row):
                sheet.write(at, column, cell)
    book.save(path)


def _ods(path, sheets, merges, hidden):
    from odf import opendocument, style, table, text

    book = opendocument.OpenDocumentSpreadsheet()
    unseen = style.Style(name="unseen", family="table")
    unseen.addElement(style.TableProperties(display="false"))
    book.automaticstyles.addElement(unseen)
    heights = {(top, left): bottom + 1 - top for top, bottom, left, _ in merges}
    for title, rows in sheets.items():
        sheet = table.Table(name=title, **({"stylename": unseen} if title in hidden else {}))
        for at, row in enumerate(rows):
            sheet.addElement(line := table.TableRow())
            for column, value in enumerate(row):
                typed = (
                    {"valuetype": "string"}
                    if isinstance(value, str)
                    else {"valuetype": "float", "value": value}
                )
                cell = table.TableCell(**({} if value is None else typed))
                if (at, column) in heights:
                    cell.setAttribute("numberrowsspanned", heights[at, column])
                if value is not None:
                    cell.addElement(text.P(text=str(value)))
                line.addElement(cell)
        book.spreadsheet.addElement(sheet)
    book.save(path)
