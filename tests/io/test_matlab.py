"""The MATLAB subset: its rules one by one, random edits against a model in plain lists, damage, and the budget."""

import random
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import slsdist
from slsdist.grids.sources import load_case, read_mfile
from slsdist.io.matlab import syntax
from tests.support import FIVE

GIVEN = "A = [1 2 3; 4 5 6]; r = [1 2 3]; c = [1; 2; 4];\n"


def evaluate(code):
    """The value that the code leaves in x."""
    Path("case.m").write_text(f"{code}\nmpc.bus = x;\n")
    return read_mfile(Path("case.m")).fields["bus"]


RULES = {
    "x = A([1 2; 5 6])": [[1, 4], [3, 6]],
    "x = A(A > 2)": [[4], [5], [3], [6]],
    "x = [r([1; 2]) c([1 3])']": [[1, 2, 1, 4]],
    "x = A(min(end, 7), r(end))": [[6]],
    "x = [size(find(r > 9)) size(find(c > 9)) size(find(0)) size(A([]))]": [[1, 0, 0, 1, 0, 0, 0, 0]],
    "x = c; x(end + 2) = 7": [[1], [2], [4], [0], [7]],
    "x = []; x(end + 1, :) = c; x(end + 1, :) = r": [[1, 2, 4], [1, 2, 3]],
    "x = A; x(:) = 1:6": [[1, 3, 5], [2, 4, 6]],
    "x = A; x(:, [1 1 3]) = []": [[2], [5]],
    "m = false(1, 3); m(2) = 1; x = r(m)": [[2]],
    "x = r(+[true true])": [[1, 1]],
    "x = [-2^2, 2^3^2, 3 > 2 > 1, 1 | 0 & 0, ~1 + 1, 1 ~0 ~= 1]": [[-4, 64, 0, 1, 1, 1, 0]],
    "x = [1:2 + 1, 0:0.1:0.3, 5:1, 1:size(A)]": [[1, 2, 3, 0, 0.1, 0.2, 0.3, 1, 2]],
    "x = [A * c, A(:, 1) .* [1 2]]": [[17, 1, 2], [38, 4, 8]],
    "x = [sum(A) sum(r) sum([]) sum(A, 2)' mean(r) prod(c)]": [[5, 7, 9, 6, 0, 6, 15, 2, 8]],
    "[a, b] = min([3 1 NaN 1]); x = [a b max(A, [], 2)' max(r, 2) max([])]": [[1, 2, 3, 6, 2, 2, 3]],
    "[a, b] = find(A > 4); [m, n] = size(A); x = [a b; m n]": [[2, 2], [2, 3], [2, 3]],
    "[a, b] = ismember([3 7 1], [1 3 3]); x = [a b]": [[1, 0, 1, 2, 0, 1]],
    "[a, b] = sort([3 1 3], 'descend'); x = [a b unique(a) find(a, 1, 'last')]": [[3, 3, 1, 1, 3, 2, 1, 3, 3]],
    "x = [round([0.5 2.5 -0.5]) mod([-5 5 0.3], [3 0 0.1]) rem(-5, 3)]": [[1, 3, -1, 1, 5, 0, -2]],
    "x = [any(A > 5) all([]) isempty(r) length(A) numel(A) length(zeros(0, 5))]": [[0, 0, 1, 1, 0, 3, 6, 0]],
    "x = [repmat(c', 2, 1) eye(2) ones(size(A, 1), 1)]": [[1, 2, 4, 1, 0, 1], [1, 2, 4, 0, 1, 1]],
    "s = struct('a', r); t = s; t.a(1) = 9; x = [s.a t.a isfield(s, 'a') isfield(s, 'A')]": [[1, 2, 3, 9, 2, 3, 1, 0]],
    "n = {'a'; 'bb'}; n{3} = 'a'; x = [strcmp(n, 'a')' length(n{2})]": [[1, 0, 1, 2]],
    "x = []; for k = A, A(:) = 0; x(end + 1) = k(2); end": [[4, 5, 6]],
    "x = 0; for (k = 1:9) if k == 2, continue, elseif k > 4, break, end, x = x + k; end": [[8]],
    "x = 0; while x < 5 x = x + 2; disp(x) end": [[6]],
    "if [], x = 1; elseif [1 0], x = 2; elseif 0 && mystery, x = 3; elseif 1 | [], x = 4; else x = 5; end": [[4]],
    "x = 1; if 0, switch x, case 1, x = @(y) y; end, else, x = 2; end": [[2]],
    "x = 5; pi = 3; clear p* A; clear('r'); x(2) = pi > 3": [[5, 1]],
}


@pytest.mark.parametrize("code", RULES)
def test_a_rule_of_matlab(code):
    np.testing.assert_array_equal(evaluate(GIVEN + code) + 0.0, np.array(RULES[code], dtype=float), strict=True)


def random_edit(rng, x):
    """A statement on x, and the rows that it leaves, worked out in plain lists."""
    height, width = len(x), len(x[0])
    i, j, v, w = rng.randrange(height), rng.randrange(width), rng.randint(-9, 9), rng.randint(1, 4)
    position, column = rng.randrange(height * width), f"x(:, {j + 1})"

    def changed(new):
        return [[new(a, b, value) for b, value in enumerate(row)] for a, row in enumerate(x)]

    chosen = [a for a, row in enumerate(x) if row[j] >= v and row[0] != w]
    mask = f"{column} >= {v} & ~(x(:, 1) == {w})"
    edits = [
        (f"x({position + 1}) = {v}", changed(lambda a, b, old: v if a + b * height == position else old)),
        (f"x(x < {v} | x == {w}) = {w}", changed(lambda a, b, old: w if old < v else old)),
        (f"x({mask}, end) = {v}", changed(lambda a, b, old: v if a in chosen and b == width - 1 else old)),
        (
            f"k = find({mask}); x(k, 1) = x(k, 1) - numel(k)",
            changed(lambda a, b, old: old - len(chosen) * (a in chosen and b == 0)),
        ),
        (f"x(end + 1, :) = x({i + 1}, :) * {w}", [*x, [value * w for value in x[i]]]),
        (f"x(end + 1, {j + 1}) = {v}", [*x, [v * (b == j) for b in range(width)]]),
        (f"x = [x, {v} * ones(size(x, 1), 1) -{column}]", [[*row, v, -row[j]] for row in x]),
        (f"x = [repmat(x({i + 1}, :), {w}, 1); zeros(1, {width}); x]", [x[i]] * w + [[0] * width] + x),
        (f"x({mask}, :) = []", [row for a, row in enumerate(x) if a not in chosen]),
        (f"x(:, 1:{w}:end) = []", [[value for b, value in enumerate(row) if b % w] for row in x]),
        ("x = x(end:-1:1, :)'", [list(values) for values in zip(*reversed(x), strict=True)]),
        (f"y = x; y(:) = 0; x = mod(x, {w + 4}) + y", changed(lambda a, b, old: old % (w + 4))),
        (
            f"{column} = sum(x, 2) - max(x(:))",
            changed(lambda a, b, old: sum(x[a]) - max(map(max, x)) if b == j else old),
        ),
        (
            f"for k = 1:length({column})\n if x(k, 1) > {v} && k ~= {w}\n x(k, 1) = k;\n"
            f" elseif k == {w} || x(k, 1) == {v}, continue\n else x(k, 1) = -k; end\nend",
            changed(lambda a, b, old: old if b or a + 1 == w or old == v else (a + 1 if old > v else -a - 1)),
        ),
    ]
    return rng.choice([(code, rows) for code, rows in edits if rows and rows[0]])


def random_program(rng):
    x = [[rng.randint(-9, 9) for _ in range(3)] for _ in range(4)]
    lines = [f"x = [{'; '.join(' '.join(map(str, row)) for row in x)}]"]
    for _ in range(8):
        code, x = random_edit(rng, x)
        lines.append(code)
    return ";\n".join(lines), x


def test_random_edits_match_plain_evaluation():
    for seed in range(200):
        code, expected = random_program(random.Random(seed))
        assert evaluate(code).tolist() == expected, code


JUNK = [
    *"[](){};:,.'\"%=~&|<-+*/^ \n019x",
    "end",
    "else",
    "if ",
    "for ",
    "[]",
    "{}",
    "''",
    "NaN",
    "1e300",
    "mpc",
    "(:)",
]


@pytest.mark.slow
def test_a_damaged_program_is_read_or_refused_with_its_line():
    cases = [path.read_text(encoding="utf-8") for path in sorted(FIVE.parent.glob("*.m"))]
    refused = 0
    for seed in range(600):
        rng = random.Random(seed)
        text = rng.choice([rng.choice(cases), random_program(rng)[0], GIVEN + rng.choice(list(RULES))])
        at = rng.randrange(len(text))
        damaged = text[:at] + "".join(rng.choices(JUNK, k=rng.randint(0, 2))) + text[at + rng.choice([0, 1, 4, 9999]) :]
        Path("case.m").write_text(damaged.replace("while", "if"), encoding="utf-8")
        try:
            read_mfile(Path("case.m"))
        except slsdist.InputError as error:
            line = re.match(r"case\.m(?:, line (\d+): | is empty)", str(error))
            assert line and int(line[1] or 1) <= damaged.count("\n") + 1, damaged
            refused += 1
    assert 200 < refused < 550


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(syntax, "MAX_VALUES", 500_000)
    monkeypatch.setattr(syntax, "BASE_STEPS", 20_000)


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize(
    "code",
    [
        "".join(f"a{k} = 1:100000;\n" for k in range(300)),
        "".join(f"mpc.unused{k} = 1:100000;\n" for k in range(300)),
        "a = 1:1e5; x = " + "(a + 1) + (" * 30 + "1" + ")" * 30,
        "for k = 1:1e5, " * 30 + "end, " * 30,
        "a = {1:1e3}; while true, a = {a, a}; end",
        "mpc.bus_name(1:1000) = {1:1e5}; x = 1;",
        "a = 1:1e3; x = a' * a;",
        "a = 1:1e3; x = a' + a;",
        "x = ones(1, 1e3); x = x(x, x);",
        "x(1000, 1000) = 1;",
        "x = repmat(1:1000, 1000, 1);",
        "x = [" + "pi " * 22_000 + "];",
    ],
    ids=lambda code: code[:25],
)
def test_the_total_of_values_is_limited(code, monkeypatch):
    monkeypatch.setattr("slsdist.grids.sources.read_text", lambda path, _: path.read_text())  # ours reads by the MiB
    tracemalloc.start()
    try:
        with pytest.raises(slsdist.InputError, match=r"line \d+: the file would hold more than 500,000 values"):
            evaluate(code)
        assert tracemalloc.get_traced_memory()[1] < 2 * 8 * 500_000
    finally:
        tracemalloc.stop()


@pytest.mark.usefixtures("small_budget")
@pytest.mark.parametrize(
    "code",
    [
        "while true, end",
        "for i = 1:1e3, for j = 1:1e3, end, end",
        "a = 1:1e5; for k = 1:200, mpc.unused = sum(a + 1); end",
    ],
)
def test_the_total_of_steps_is_limited(code):
    with pytest.raises(slsdist.InputError, match=r"line 1: the file takes more than 20,\d00 steps"):
        evaluate(code)


@pytest.mark.usefixtures("small_budget")
def test_dropped_values_do_not_count_and_a_larger_case_may_take_more_steps():
    assert evaluate("x = 1:1e5; for k = 1:30, x = x + 1; end")[0, 0] == 31
    loop = "x = ones(3000, 13); for k = 1:size(x, 1), if x(k, 2) == 1, x(k, 3) = k * x(k, 3); end, end"
    assert evaluate(loop)[:, 2].tolist() == list(range(1, 3001))


def test_the_real_limits_refuse_before_they_allocate():
    Path("case.m").write_text("x = zeros(1e5);")
    with pytest.raises(slsdist.InputError, match="line 1: a matrix would have more than 20,000,000 values"):
        load_case("case.m")
