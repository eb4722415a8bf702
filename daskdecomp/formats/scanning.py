"""Compiled loops over the bytes of a model file: words, tokens, numbers and names.

Every text ends with a newline, so a loop that stops at a blank needs no other limit.
"""

import numpy as np

from daskdecomp.jit import at, exact_inline_kernel, exact_kernel, prefetch

NEWLINE, BLANK, BACKSLASH, STAR, DOLLAR, PLUS, MINUS, POINT, COLON, ZERO = b"\n \\*$+-.:0"
LESS, EQUAL, GREATER, CARET, SLASH, OPEN_ROUND, CLOSE_ROUND, OPEN_SQUARE, CLOSE_SQUARE = b"<=>^/()[]"
EXPONENT, CAPITAL_A, CAPITAL_Z = b"eAZ"
NAME, NUMBER, DOUBTFUL = b"xn?"  # the kinds of LP tokens; an operator is its own kind
LONGEST_KEYWORD = 15

_LOWER_CASE = 32  # the bit
_EXACT_POWERS = np.array([float(10**k) for k in range(23)])
_EXACT_INTEGERS = 2**53
_FNV_PRIME = np.uint64(0x100000001B3)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_HASH_SHIFT = np.uint64(33)  # leaves 31 bits
_LOW_HALF = 2**32 - 1
AHEAD = 16  # words; enough for a slot to arrive from memory before its turn


@exact_inline_kernel
def _is_blank(c: int) -> bool:
    """As for str.split."""
    return c <= BLANK and (c >= 28 or 9 <= c <= 13)


@exact_inline_kernel
def _is_digit(c: int) -> bool:
    return ZERO <= c <= ZERO + 9


@exact_kernel
def split_lines(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, firsts: np.ndarray, numbers: np.ndarray) -> int:
    """The words of MPS lines less comments, and for each line with any, its first word and its number from 1.

    Returns the number of such lines, or -1 at a $ that may or may not start a comment.
    """
    text, p, line, words, lines = at(data, 0), 0, 0, 0, 0
    while p < data.size:
        line += 1
        first, comment = words, text[p] == STAR
        while text[p] != NEWLINE:
            start = p
            p += 1
            if comment or _is_blank(text[start]):
                continue
            while not _is_blank(text[p]):
                p += 1
            if text[start] == DOLLAR and (p > start + 1 or words < first + 2):
                return -1
            comment = p == start + 1 and (text[start] == DOLLAR or (text[start] == STAR and words == first))
            if not comment:
                starts[words], ends[words] = start, p
                words += 1
        p += 1
        if words > first:
            firsts[lines], numbers[lines] = first, line
            lines += 1
    firsts[lines] = words
    return lines


@exact_inline_kernel
def _ends_word(c: int) -> bool:
    return _is_blank(c) or c == BACKSLASH


@exact_inline_kernel
def _is_operator(c: int) -> bool:
    """Less the slash, which may be inside a name."""
    if c <= GREATER:
        return c >= LESS or c in (COLON, MINUS) or STAR <= c <= PLUS
    return OPEN_SQUARE <= c <= CARET and c != BACKSLASH


@exact_inline_kernel
def _label_end(text: np.ndarray, p: int) -> int:
    """Where the colon is, if the word is a label. Otherwise 0."""
    while not (_ends_word(text[p]) or LESS <= text[p] <= GREATER or (text[p] == COLON and not _is_digit(text[p + 1]))):
        p += 1
    return p if text[p] == COLON and _ends_word(text[p + 1]) else 0


@exact_inline_kernel
def _spaced_name_end(text: np.ndarray, p: int) -> int:
    """Where the word ends, if all of it can be a name. Otherwise 0."""
    while not _ends_word(text[p]) and text[p] != EQUAL:
        p += 1
    return p if text[p] != EQUAL and text[p - 1] != COLON else 0


@exact_inline_kernel
def _name_end(text: np.ndarray, p: int) -> int:
    """Operators end a name, unless they are in brackets."""
    while not _ends_word(text[p]):
        if text[p] == OPEN_ROUND or text[p] == OPEN_SQUARE:
            close, q = CLOSE_ROUND if text[p] == OPEN_ROUND else CLOSE_SQUARE, p + 1
            while not _ends_word(text[q]) and text[q] != text[p] and text[q] != close:
                q += 1
            if text[q] == close:
                p = q + 1
                continue
        if _is_operator(text[p]):
            break
        p += 1
    return p


@exact_inline_kernel
def _digits_end(text: np.ndarray, p: int) -> int:
    while _is_digit(text[p]):
        p += 1
    return p


@exact_inline_kernel
def _number_end(text: np.ndarray, p: int) -> int:
    p = _digits_end(text, p)
    if text[p] == POINT:
        p = _digits_end(text, p + 1)
    if text[p] | _LOWER_CASE == EXPONENT:
        q = p + 2 if text[p + 1] == PLUS or text[p + 1] == MINUS else p + 1
        if _is_digit(text[q]):
            return _digits_end(text, q)
    return p


@exact_inline_kernel
def _name_kind(text: np.ndarray, start: int, end: int, keywords: np.ndarray) -> int:
    """Each row of `keywords` is a word in lower case, a zero, and at the end its kind."""
    if end - start <= LONGEST_KEYWORD and not _is_digit(text[end - 1]):
        for k in range(keywords.shape[0]):
            p = start
            while p < end:
                c = text[p] | _LOWER_CASE if CAPITAL_A <= text[p] <= CAPITAL_Z else text[p]
                if c != keywords[k, p - start]:
                    break
                p += 1
            if p == end and keywords[k, p - start] == 0:
                return keywords[k, LONGEST_KEYWORD + 1]
    return NAME


@exact_kernel
def split_tokens(
    data: np.ndarray,
    spaced: bool,
    keywords: np.ndarray,
    kinds: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    lines: np.ndarray,
) -> int:
    """The tokens of LP lines numbered from 0, as in lp_tokens.py, but with a run of signs as one."""
    text, p, line, count, first = at(data, 0), 0, 0, 0, True
    while p < data.size:
        kind, start, end = text[p], p, p + 1
        p += 1
        if kind == NEWLINE:
            line, first = line + 1, True
        if kind == BACKSLASH:
            while text[p] != NEWLINE:
                p += 1
        if _ends_word(text[start]):
            continue
        if text[start] == PLUS or text[start] == MINUS:
            if not first and (kinds[count - 1] == PLUS or kinds[count - 1] == MINUS):
                kinds[count - 1] = PLUS if kinds[count - 1] == kind else MINUS
                continue
        elif LESS <= kind <= GREATER:
            if text[p] == EQUAL or (kind == EQUAL and LESS <= text[p] <= GREATER):
                kind, end = text[p] if kind == EQUAL else kind, p + 1
        elif not _is_operator(text[start]) and kind != SLASH:
            end = _label_end(text, p) if first else 0
            if end:
                kind = NAME
            elif _is_digit(text[start]) or (kind == POINT and _is_digit(text[p])):
                end = _number_end(text, start)
                kind = DOUBTFUL if spaced and not _ends_word(text[end]) else NUMBER
            else:
                whole = spaced and kind != POINT and (first or _is_blank(text[start - 1]))
                end = (_spaced_name_end(text, p) if whole else 0) or _name_end(text, p)
                kind = _name_kind(text, start, end, keywords)
                if kind == NAME and text[end] == MINUS:
                    kind = DOUBTFUL
        kinds[count], starts[count], ends[count], lines[count] = kind, start, end, line
        count, p, first = count + 1, end, False
    return count


@exact_kernel
def parse_numbers(data: np.ndarray, starts: np.ndarray, ends: np.ndarray, values: np.ndarray, long: np.ndarray) -> int:
    """Decimal numbers that one exact product or quotient gives (Clinger, 1990), and so are rounded correctly.

    Other decimal numbers get inf and are copied to `long`, whose used length is returned. Anything else gets NaN.
    """
    text, used = at(data, 0), 0
    for k in range(starts.size):
        p, end = np.int64(starts[k]), np.int64(ends[k])
        sign = -1.0 if text[p] == MINUS else 1.0
        if text[p] == MINUS or text[p] == PLUS:
            p += 1
        if not (_is_digit(text[p]) or (text[p] == POINT and _is_digit(text[p + 1]))) or _number_end(text, p) != end:
            values[k] = np.nan
            continue
        digits, power, fraction = 0, 0, False
        while p < end and text[p] <= ZERO + 9 and digits <= _EXACT_INTEGERS:
            if text[p] == POINT:
                fraction = True
            else:
                digits, power = 10 * digits + (text[p] - ZERO), power - fraction
            p += 1
        if p < end and digits <= _EXACT_INTEGERS:
            exponent = 0
            for q in range(p + 1, end):
                if _is_digit(text[q]):
                    exponent = min(10 * exponent + (text[q] - ZERO), _LOW_HALF)
            power += -exponent if text[p + 1] == MINUS else exponent
        if digits <= _EXACT_INTEGERS and abs(power) < _EXACT_POWERS.size:
            values[k] = sign * (digits * _EXACT_POWERS[power] if power >= 0 else digits / _EXACT_POWERS[-power])
            continue
        values[k] = np.inf
        for q in range(starts[k], end):
            long[used] = text[q]
            used += 1
        long[used] = BLANK
        used += 1
    return used


@exact_inline_kernel
def _same(one: np.ndarray, other: np.ndarray, size: int) -> bool:
    differences = 0
    for p in range(size):
        differences |= one[p] ^ other[p]
    return differences == 0


@exact_kernel
def find_names(
    data: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    slots: np.ndarray,
    offsets: np.ndarray,
    letters: np.ndarray,
    count: int,
    add: bool,
    places: np.ndarray,
) -> int:
    """The place of each word among `count` names, or -1. With `add`, new ones are appended. Returns the new count.

    Name k is letters[offsets[k]:offsets[k + 1]] less a newline. A slot in use holds its hash above k + 1.
    """
    text, known, mask = at(data, 0), at(letters, 0), slots.size - 1
    for k in range(starts.size):  # all hashes first, so that slots can be fetched ahead
        hashed = np.uint64(0)  # unsigned, as only then may a product overflow
        for p in range(starts[k], ends[k]):
            hashed = (hashed ^ text[p]) * _FNV_PRIME
        places[k] = ((hashed ^ (hashed >> _HASH_SHIFT)) * _MIXER) >> _HASH_SHIFT
    for k in range(starts.size):
        start, size, code = starts[k], ends[k] - starts[k], places[k]
        slot, place = code & mask, -1
        prefetch(at(slots, places[min(k + AHEAD, starts.size - 1)] & mask))
        while place < 0 and slots[slot] != 0:
            if slots[slot] >> 32 == code:
                other = (slots[slot] & _LOW_HALF) - 1
                offset = offsets[other]
                if offsets[other + 1] == offset + size + 1 and _same(at(text, start), at(known, offset), size):
                    place = other
            slot = (slot + 1) & mask
        if place < 0 and add:
            offset = offsets[count]
            for p in range(size):
                known[offset + p] = text[start + p]
            known[offset + size] = NEWLINE
            place, count = count, count + 1
            offsets[count], slots[slot] = offset + size + 1, code << 32 | count
        places[k] = place
    return count


@exact_kernel
def move_slots(old: np.ndarray, new: np.ndarray) -> None:
    for k in range(old.size):
        if old[k] != 0:
            slot = (old[k] >> 32) & (new.size - 1)
            while new[slot] != 0:
                slot = (slot + 1) & (new.size - 1)
            new[slot] = old[k]
