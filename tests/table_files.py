"""Small logs and workbooks for the tests of reading."""

import io
import zipfile

import openpyxl


def pairs(outcomes):
    found = zip(outcomes.individuals, outcomes.utilities, strict=True)
    return [(outcomes.names[index], utility) for index, utility in found]


def in_rounds(*rounds):
    rows = (f'p{index},0.5,"{round_}"\n' for index, round_ in enumerate(rounds))
    return "individual,utility,round\n" + "".join(rows)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def saved(book, old=b"", new=b""):
    """A workbook's bytes, with a change to its XML that openpyxl cannot make."""
    first, second = io.BytesIO(), io.BytesIO()
    book.save(first)
    with zipfile.ZipFile(first) as source, zipfile.ZipFile(second, "w") as target:
        assert any(old in source.read(part) for part in source.namelist())
        for part in source.namelist():
            target.writestr(part, source.read(part).replace(old, new))
    return second.getvalue()


def means(outcomes):
    return {name: utilities.mean() for name, utilities in outcomes.by_individual().items()}
