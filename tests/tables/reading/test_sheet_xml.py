"""The pattern and the parser give the same cells, in whichever allowed form a sheet is written."""

import io
import random

import pytest

from swfjax.tables.reading import workbooks

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
USUAL = [
    '<c r="{}"><v>0.5</v></c>',
    '<c r="{}" s="1" t="s"><v>3</v></c>',
    '<c r="{}" t="b" s="2"><v>1</v></c>',
    '<c r="{}" s="1"/>',
    '<c r="{}"><v/></c>',
    '<c r="{}" t="e"><f>1/0</f><v>#DIV/0!</v></c>',
    '<c r="{}" t="str"><f>A1&amp;"&lt;"</f><v>a &amp; b&#10;</v></c>',
    '<c r="{}"><f t="shared" ref="A1:A9" si="0">B1>0</f><v></v></c>',
    '<c r="{}"><f t="shared" si="0"/><v>0</v></c>',
    '<c r="{}" t="inlineStr"><is><t xml:space="preserve"> é\r\n李 </t></is></c>',
]
RARE = [
    "<c><v>1</v></c>",
    "<c r='{}'><v>2</v></c>",
    '<c t="n" r="{}" cm="1"><v>3</v></c>',
    '<c r="{}">\n  <v>4</v>\n</c>',
    '<c r="{}"><f t="array" ref="A1:B2">X</f><v>5</v></c>',
    '<c r="{}"><f ref="C1:C2" t="dataTable" r1="A1"/><v>5</v></c>',
    '<c r="{}"><v><![CDATA[6]]></v></c>',
    '<c r="{}"><v>7</v><extLst/></c>',
    '<c r="{}" t="inlineStr"><is><r><t>a</t></r><r><t>b</t></r></is></c>',
    '<c r="{}" t="inlineStr"><is><t>a</t><rPh sb="0" eb="1"><t>b</t></rPh></is></c>',
    '<x:c r="{}"><x:v>8</x:v></x:c>',
    '<x:c\nr="{}"/>',
    '<!-- <c r="{}"><v>9</v></c></row> -->',
    '<?note <c r="{}"><v>9</v></c> ?>',
]
ROWS = ['<row r="{}">', '<row spans="1:3" r="{}" hidden="1">', "<row>", "<row/><row>"]
MERGES = ["", '<mergeCell ref="A1:A2"/>', "<mergeCell ref='B1:B2'/>", '<x:mergeCell ref="C1:C2"/>']


def random_sheet(rng, rarity):
    def cell(place):
        return rng.choice(RARE if rng.random() < rarity else USUAL).format(place)

    numbers = rng.sample(range(1, 60), 20)
    if rng.random() < 0.8:
        numbers.sort()
    rows = (
        rng.choice(ROWS).format(row)
        + "".join(cell(f"{letter}{row}") for letter in "ABD")
        + "</row>"
        for row in numbers
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?><worksheet xmlns="{MAIN}" xmlns:x="{MAIN}">'
        f"<sheetData>{''.join(rows)}</sheetData>"
        f"<mergeCells>{rng.choice(MERGES if rarity else MERGES[:2])}</mergeCells></worksheet>"
    ).encode()


@pytest.mark.parametrize("rarity", [0, 0.02, 0.3])
def test_the_fast_path_agrees_with_the_parser(rarity, monkeypatch):
    for seed in range(100):
        rng = random.Random(seed)
        monkeypatch.setattr(workbooks, "_CHUNK", rng.choice([150, 500, 10_000]))
        xml, fast, general = random_sheet(rng, rarity), workbooks._Ranges(), workbooks._Ranges()
        opened = []

        def open_sheet(xml=xml, opened=opened):
            opened.append(io.BytesIO(xml))
            return opened[-1]

        cells = [cell for batch in workbooks._read_cells(open_sheet, fast) for cell in batch]
        assert (cells, fast) == ([*workbooks._parsed(io.BytesIO(xml), general)], general), seed
        assert rarity or len(opened) == 1, "usual cells must not need the parser"
