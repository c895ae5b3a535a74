"""Parses a MATLAB file into statements.

A statement outside the subset is passed over and kept as `Invalid`, so that it does no harm in a branch that is
not taken, or in a field that nobody reads.
"""

import re

from slsdist.io.limits import MAX_NESTING
from slsdist.io.matlab import syntax
from slsdist.io.matlab.expressions import FIELD, NAME, STRING, ExpressionParser
from slsdist.io.matlab.syntax import Block, Budget, Expression, ScriptError, Statement, Unsupported
from slsdist.io.matlab.values import is_text

_HEADER = re.compile(r"function\b\s*(?:\[([\w\s,.]+)\]|(\w+))\s*=\s*[\w-]+[ \t]*(?:\([\w\s,]*\))?", re.IGNORECASE)
_WORD = re.compile(r"\w+")
_SEPARATORS = re.compile(r"[;,\n]+")
_ASSIGNS = re.compile(r"=(?!=)")
_ENDS_VALUE = re.compile(r"[\w)\]}.']")
_CLEARED = re.compile(r"[ \t]+[A-Za-z]\w*\*?|[ \t]*\([ \t]*(?:'[A-Za-z]\w*\*?'[ \t]*,?[ \t]*)*\)", re.ASCII)
_ONLY_PRINTS = ("disp", "display", "fprintf", "printf", "warning", "clc", "format", "close", "more", "tic", "toc")
_RUNS_CODE = ("eval", "evalc", "evalin", "assignin", "feval", "run", "load", "builtin", "cellfun", "str2func")
_UNSUPPORTED_BLOCKS = ("parfor", "switch", "try", "unwind_protect")
_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endparfor", "end_try_catch", "end_unwind_protect")
_STOPS_BLOCK = (*_ENDS, "else", "elseif", "function", "endfunction")


def parse(text: str, budget: Budget) -> syntax.Script:
    parser = _StatementParser(text, budget)
    try:
        return parser.script()
    except ScriptError as error:
        error.at = parser.at if error.at is None else error.at
        raise


def without_block_comments(text: str) -> str:
    """The same lines, with those from %{ to %} emptied."""
    if "%{" not in text and "#{" not in text:
        return text
    lines = text.split("\n")
    depth = 0
    for k, line in enumerate(lines):
        depth += line.strip() in ("%{", "#{")
        if depth:
            lines[k] = "%"
            depth -= line.strip() in ("%}", "#}")
    return "\n".join(lines)


class _StatementParser(ExpressionParser):
    """Keywords may be in any letter case."""

    def script(self) -> syntax.Script:
        outputs: list[str] = []
        self._next_statement()
        if header := _HEADER.match(self.text, self.at):
            outputs = _WORD.findall(header[1] or header[2])
            self.at = header.end()
        body = self._block(0, in_loop=False)
        if self._word() in ("end", "endfunction"):
            self.take(NAME)
            if self._next_statement() and self._word() != "function":
                raise Unsupported("there is code after the end of the function")
        elif self._word() not in ("", "function"):
            raise Unsupported(f"'{self._word()}' belongs to no block")
        return syntax.Script(tuple(outputs), body)

    def _next_statement(self) -> bool:
        while self.skip() or self.take(_SEPARATORS):
            pass
        return self.at < len(self.text)

    def _word(self) -> str:
        match = NAME.match(self.text, self.at)
        return match[0].lower() if match else ""

    def _block(self, depth: int, *, in_loop: bool) -> Block:
        if depth > MAX_NESTING:
            raise Unsupported(f"blocks are nested more than {MAX_NESTING} levels deep")
        statements = []
        while self._next_statement() and (word := self._word()) not in _STOPS_BLOCK:
            self.budget.parse()
            if word == "if":
                statements.append(self._if(depth + 1, in_loop))
            elif word in ("for", "while", *_UNSUPPORTED_BLOCKS):
                statements.append(self._loop_or_other_block(word, depth + 1))
            elif word in ("break", "continue") and not in_loop:
                raise Unsupported(f"'{word}' is outside a loop")
            elif statement := self._simple_or_invalid(word):
                statements.append(statement)
        return tuple(statements)

    def _close(self, word: str, opened: int) -> None:
        if self._word() not in ("end", f"end{word}", f"end_{word}", f"end_{word}_catch"):
            raise Unsupported(f"this `{word}` has no `end`", opened)
        self.take(NAME)

    def _if(self, depth: int, in_loop: bool) -> Statement:
        opened = self.at
        branches = list[tuple[int, Expression, Block]]()
        while not branches or self._word() == "elseif":
            start = self.at
            self.take(NAME)
            branches.append((start, self._condition(), self._block(depth, in_loop=in_loop)))
        otherwise: Block = ()
        if self._word() == "else":
            self.take(NAME)
            otherwise = self._block(depth, in_loop=in_loop)
        self._close("if", opened)
        return syntax.If(opened, tuple(branches), otherwise)

    def _condition(self) -> Expression:
        start = self.at
        try:
            condition = self.expression()
            self.skip()
            if not self._at_statement_end() and not self._word():
                raise Unsupported("the condition goes on in a way that is not supported")
            return condition
        except Unsupported as error:
            return self._invalid(error, start)

    def _loop_or_other_block(self, word: str, depth: int) -> Statement:
        opened = self.at
        name = ""
        self.take(NAME)
        if word == "for":
            name, head = self._for_head()
        elif word == "while":
            head = self._condition()
        else:
            head = syntax.Invalid(f"`{word}` is not supported", opened)
        body = self._block(depth, in_loop=True)
        self._close(word, opened)
        if word == "for":
            return syntax.For(opened, name, head, body)
        return syntax.While(opened, head, body) if word == "while" else syntax.Show(opened, head)

    def _for_head(self) -> tuple[str, Expression]:
        bracketed = self.accept("(")
        self.skip()
        if not (name := self.take(NAME)):
            raise Unsupported("expected the name of the loop's variable")
        self.expect("=")
        if not bracketed:
            return name, self._condition()
        values = self.expression()
        self.expect(")")
        return name, values

    def _at_statement_end(self) -> bool:
        return self.peek() in ("", ";", ",", "\n") or self._word() in _STOPS_BLOCK

    def _finish(self) -> None:
        self.skip()
        if not self._at_statement_end():
            raise Unsupported("the statement goes on in a way that is not supported")

    def _simple_or_invalid(self, word: str) -> Statement | None:
        start = self.at
        try:
            return self._simple(word)
        except Unsupported as error:
            return syntax.Show(start, self._invalid(error, start))

    def _simple(self, word: str) -> Statement | None:
        """None for a statement that has no effect."""
        start = self.at
        if self.accept("["):
            return self._unpack(start)
        if word and (assignment := self._assignment()):
            return assignment
        self.at = start
        if word in _ONLY_PRINTS:
            if hazard := self._pass_over():
                raise Unsupported(f"'{hazard}' could run other code", start)
            return None
        if word in ("break", "continue", "return", "clear", "clearvars"):
            self.take(NAME)
            names = []
            while word.startswith("clear") and (found := self.take(_CLEARED)):
                self.budget.parse(len(found))
                names += re.findall(r"\w+\*?", found)
            self._finish()
            return syntax.Command(start, word.removesuffix("vars"), tuple(names))
        value = self.expression()
        self._finish()
        if isinstance(value, syntax.Constant) and is_text(value.value):
            return None
        if not isinstance(value, syntax.Reference):  # such as the 5 of "baseMVA = 100,5"
            raise Unsupported("this statement is not supported", start)
        return syntax.Show(start, value)

    def _unpack(self, start: int) -> Statement:
        names = []
        while not self.accept("]"):
            if not (name := "~" if self.accept("~") else self.take(NAME)):
                raise Unsupported("expected a name")
            self.budget.parse()
            names.append(name)
            self.accept(",")
        self.expect("=")
        value = self.expression()
        self._finish()
        return syntax.Unpack(start, tuple(names), value)

    def _assignment(self) -> Statement | None:
        start = self.at
        path = [self.take(NAME) or ""]
        while field := self.take(FIELD):
            path.append(field[1:])
            if len(path) > MAX_NESTING:
                raise Unsupported("the struct is nested too deeply")
        after_path = self.at
        assigns = False
        try:
            part: syntax.Subscripts | None = self.subscripts()
            self.skip()
            if not (assigns := bool(self.take(_ASSIGNS))):
                if len(path) == 1 or self._at_statement_end():
                    return None
                raise Unsupported("this statement is not supported")
            value = self.expression()
            self._finish()
        except Unsupported as error:
            if len(path) == 1 and not assigns:
                return None
            invalid = self._invalid(error, after_path)
            return syntax.Assign(start, tuple(path), invalid, invalid, self._hazard(after_path))
        return syntax.Assign(start, tuple(path), part, value, self._hazard(after_path))

    def _hazard(self, start: int) -> str | None:
        """A word that could run other code, in the statement that has just been parsed from `start`."""
        source = self.text[start : self.at].lower()
        if not any(word in source for word in _RUNS_CODE):
            return None
        end = self.at
        self.at = start
        hazard = self._pass_over()
        self.at = end
        return hazard

    def _invalid(self, error: Unsupported, start: int) -> syntax.Invalid:
        """Go back to `start`, and pass over the statement in which the error arose."""
        invalid = syntax.Invalid(str(error), self.at if error.at is None else error.at)
        self.at = start
        try:
            self._pass_over()
        except Unsupported:  # where the statement ends is unknown, so nothing after it can be trusted
            raise ScriptError(invalid.problem, invalid.at) from None
        return invalid

    def _pass_over(self) -> str | None:
        """Move to the end of a statement. Returns a word in it that could run other code, if there is one."""
        depth = 0
        hazard = None
        while True:
            after_value = not self.skip() and bool(_ENDS_VALUE.match(self.text, max(self.at - 1, 0)))
            symbol = self.peek()
            if not symbol and depth:
                raise Unsupported("a bracket is never closed; the file may be cut short")
            if depth == 0 and self._at_statement_end():
                return hazard
            if word := self.take(FIELD) or self.take(_WORD):
                hazard = word if word.lower() in _RUNS_CODE else hazard
            elif (symbol == "'" and after_value) or not self.take(STRING):
                depth += (symbol in "([{") - (symbol in ")]}")
                self.at += 1
                if depth < 0:
                    raise Unsupported(f"'{symbol}' closes no bracket")
