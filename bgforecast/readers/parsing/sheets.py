"""CSV, workbook and Parquet files as grids of text cells, whatever their separator and title rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice, zip_longest

import fastexcel
import polars as pl

from bgforecast.errors import InputError
from bgforecast.readers.parsing.files import File
from bgforecast.readers.parsing.finding import open_zip

HEAD_ROWS = 60
_MAX_COLUMNS = 2000
_LONGEST_LINE = 100_000
_BLANKS = " \t\n\xa0\u202f\u200b\ufeff"


def first_rows(file: File) -> list[list[str]]:
    """The first rows (of every visible sheet), to recognise a format by."""
    if "first_rows" not in file.cache:
        if file.is_parquet:
            with _library_errors(file):
                rows = [list(pl.read_parquet_schema(io.BytesIO(file.content())))]
        elif file.is_workbook:
            tops = [grid.drop("row").head(HEAD_ROWS).fill_null("") for grid in read_sheets(file).values()]
            rows = [list(row) for top in tops for row in top.rows()]
        else:
            lines = _top_lines(file.head)
            mark = separator(file.head)
            try:
                cells = list(_reader((f"{line}\n" for line in lines), mark))
            except csv.Error:
                cells = [_split(line, mark) for line in lines]
            rows = [[cell.strip(_BLANKS) for cell in row] for row in cells]
        file.cache["first_rows"] = rows
    return file.cache["first_rows"]


def read_sheets(file: File, width: int = 0) -> dict[str, pl.DataFrame]:
    """Each visible sheet as trimmed text columns "0", "1"… and its `row` numbers. Empty rows are left out.

    `width` is the number of columns to expect where the first rows have far fewer than later ones.
    """
    if file.is_workbook:
        if "grids" not in file.cache:
            file.cache["grids"] = _workbook(file)
        return file.cache["grids"]
    if file.is_parquet:
        return {"": frame_grid(_parquet(file))}
    return {"": text_grid(file, file.text(), width)}


def frame_grid(frame: pl.DataFrame) -> pl.DataFrame:
    """A typed frame as a grid, so that it is read by the same rules as a file."""
    columns: list[pl.Series] = []
    for column in frame.iter_columns():
        if isinstance(column.dtype, pl.Datetime):
            text = column.dt.to_string("%Y-%m-%d %H:%M:%S%.f" + ("%:z" if column.dtype.time_zone else ""))
        elif column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object, pl.Duration):
            text = pl.repeat(None, len(column), dtype=pl.String, eager=True)
        elif column.dtype.is_float():
            text = column.cast(pl.String).str.strip_suffix(".0")
        else:
            text = column.cast(pl.String)
        columns.append(pl.concat([pl.Series([column.name]), text.alias("")]).alias(str(len(columns))))
    return _tidy(pl.DataFrame(columns))


def _tidy(grid: pl.DataFrame) -> pl.DataFrame:
    if grid.is_empty():
        return pl.DataFrame(schema={"row": pl.UInt32, "0": pl.String})
    grid = grid.select(pl.all().str.strip_chars(_BLANKS))
    grid = grid.select(pl.when(pl.col(name) != "").then(pl.col(name)) for name in grid.columns)
    return grid.with_row_index("row", 1).filter(pl.any_horizontal(pl.exclude("row").is_not_null()))


def _top_lines(text: str) -> list[str]:
    return list(islice((line for line in text[:65_536].split("\n") if line.strip()), HEAD_ROWS))


def _reader(lines: Iterable[str], mark: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=mark, skipinitialspace=True, strict=True)


def _split(line: str, mark: str) -> list[str]:
    return next(csv.reader([line[:_LONGEST_LINE]], delimiter=mark, skipinitialspace=True), [])


def separator(text: str) -> str:
    """The separator of CSV text. Commas are tried last, since they are also decimal marks."""
    lines = [re.sub(r'"[^"]*"', "", line) for line in _top_lines(text)]
    counts = {mark: [line.count(mark) for line in lines] for mark in "\t;|,"}
    most = max(sum(count) for count in counts.values())
    widest = max(sum(map(bool, count)) for count in counts.values())
    for mark, count in counts.items():
        if most and sum(count) >= 0.45 * most and sum(map(bool, count)) >= 0.6 * widest:
            return mark
    return ","


def text_grid(file: File, text: str, width: int = 0) -> pl.DataFrame:
    mark = separator(text)
    # Later sections may be a little wider than the first; cells beyond that belong to no column.
    first_width = max((line.count(mark) for line in _top_lines(text)), default=0)
    width = min(max(first_width + 12, width), _MAX_COLUMNS)
    if text.count("\n") * width > 20 * len(text) + 1e7:
        raise file.error("has very many rows that are far shorter than its header. Check that it is a table.")
    grid = _unquoted_cells(text, mark, width)
    if grid is None:
        grid = _quoted_cells(file, text, mark, width)
    if grid.height > 3 and _cut_short(text, mark):
        file.warn("the last row is incomplete and was dropped; the file may be cut short.")
        grid = grid.head(-1)
    return _tidy(grid)


def _unquoted_cells(text: str, mark: str, width: int) -> pl.DataFrame | None:
    """Most files have no quotes, and Polars splits those several times as fast. None for any other text."""
    if not text or '"' in text:
        return None
    lines = pl.Series([text.removesuffix("\n")]).str.split("\n")[0]
    if (lines.str.len_bytes() > _LONGEST_LINE).any():
        return None
    most_marks = lines.str.count_matches(mark, literal=True).to_numpy().max()
    names = [str(index) for index in range(min(most_marks + 1, width))]
    return lines.str.split_exact(mark, len(names) - 1).struct.rename_fields(names).struct.unnest()


def _quoted_cells(file: File, text: str, mark: str, width: int) -> pl.DataFrame:
    try:
        return _collect(_reader((line[0] for line in re.finditer(r".*\n|.+", text)), mark), width)
    except csv.Error:
        # One unclosed quote would swallow all that follows it, so let no cell run past its line.
        lines = text.split("\n")
        unclosed = sum(line.count('"') % 2 for line in lines)
        if unclosed:
            file.warn(f"{unclosed} lines have an unclosed quote; the file may be damaged or cut short.")
        return _collect((_split(line, mark) for line in lines), width)


def stream_grids(file: File, width: int) -> Iterator[pl.DataFrame]:
    """A text file of `width` columns as grids of some megabytes each. No cell may run past its line."""
    mark = separator(file.head)
    schema = {str(index): pl.String for index in range(width)}
    lines_before = 0
    for block in file.blocks():
        quote = '"' if block.count('"') % 2 == 0 else None
        with _library_errors(file):
            # The line of separators sets the width, and is dropped as an empty row.
            content = f"{mark * (width - 1)}\n{block}\n".encode()
            grid = pl.read_csv(
                content, has_header=False, separator=mark, schema=schema, quote_char=quote, truncate_ragged_lines=True
            )
        yield _tidy(grid).with_columns(pl.col("row") + lines_before - 1)
        lines_before += block.count("\n") + 1


def _cut_short(text: str, mark: str) -> bool:
    """Whether the last line lacks its line end, and also a closing quote or cells that all rows before it have."""
    *before, last = text[-20_000:].split("\n")[-20:]
    widths = {len(_split(line, mark)) for line in before[1:] if line}
    unclosed = last.count('"') % 2 == 1 and text.count('"') % 2 == 1
    return bool(last.strip()) and (unclosed or (len(widths) == 1 and len(_split(last, mark)) < min(widths)))


def _collect(rows: Iterable[list[str]], width: int) -> pl.DataFrame:
    chunks = []
    source = iter(rows)
    while chunk := list(islice(source, 2000)):
        columns = list(islice(zip_longest(*chunk), width)) or [(None,) * len(chunk)]
        chunks.append(pl.DataFrame([pl.Series(str(i), cells, pl.String) for i, cells in enumerate(columns)]))
    return pl.concat(chunks, how="diagonal", rechunk=True) if chunks else pl.DataFrame()


@contextmanager
def _library_errors(file: File) -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # the Rust parsers panic on some damage, and a panic is not an Exception
        raise file.error("is damaged, cut short or encrypted. Download or save it again.") from None


def _parquet(file: File) -> pl.DataFrame:
    content = file.content()
    with _library_errors(file):
        scan = pl.scan_parquet(io.BytesIO(content))
        file.check_unpacked(scan.select(pl.len()).collect().item() * len(scan.collect_schema()) * 8)
        return scan.collect()


def _workbook(file: File) -> dict[str, pl.DataFrame]:
    with _library_errors(file):
        if file.start.startswith(b"PK"):
            archive = open_zip(file)
            for name in archive.namelist():
                if "worksheets/" in name and name.endswith(".xml"):
                    file.check_unpacked(_rectangle(archive.read(name)) * 32)
        book = fastexcel.read_excel(file.content())
        sheets = (book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in book.sheet_names)
        frames = {sheet.name: sheet.to_polars() for sheet in sheets if sheet.visible == "visible"}
    return {
        name: _tidy(frame.select(pl.nth(i).cast(pl.String).alias(str(i)) for i in range(frame.width)))
        for name, frame in frames.items()
    }


def _rectangle(sheet: bytes) -> int:
    """The cells that a parser allocates for a sheet: one value in a far corner asks for billions."""
    columns = set()
    rows = 0
    for cell in re.finditer(rb"""\br=["']([A-Z]{1,7})(\d{1,12})["'][^<>]{0,200}(?<!/)>""", sheet):
        columns.add(cell[1])
        rows = max(rows, int(cell[2]))
    last = max(columns, key=lambda letters: (len(letters), letters), default=b"")
    return rows * sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
