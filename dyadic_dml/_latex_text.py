"""Turn any text into ASCII that plain pdflatex prints as that text."""

import re
import unicodedata

from .exceptions import SpecificationError


def _commands(template: str, pairs: str) -> dict[str, str]:
    r"""Map characters to LaTeX commands, from words that are a character and then a command's name.

    The name goes in `template`: with ``\%s{}``, the word "ßss" maps "ß" to ``\ss{}``. This builds
    the table by which names and labels are escaped for plain pdflatex.
    """
    return {pair[0]: template % pair[1:] for pair in pairs.split()}


_CHARACTERS = {
    **{character: "\\" + character for character in "_%&#${}"},
    # Greek letters that look like Latin ones have no command, and are written as those.
    **_commands("%s", "\u0391A \u0392B \u0395E \u0396Z \u0397H \u0399I \u039aK"),
    **_commands("%s", "\u039cM \u039dN \u039fO \u03a1P \u03a4T \u03a7X \u03bfo"),
    **_commands(
        r"\%s{}",
        "\\textbackslash ^textasciicircum ~textasciitilde <textless >textgreater |textbar "
        "`textasciigrave ßss æae ÆAE œoe ŒOE øo ØO łl ŁL \u0131i §S ¶P †dag ‡ddag £pounds "
        "€texteuro ¥textyen ¢textcent °textdegree ©textcopyright ®textregistered "
        "™texttrademark ‰textperthousand •textbullet …dots ¡textexclamdown ¿textquestiondown "
        "\u2013textendash \u2014textemdash \u2018textquoteleft \u2019textquoteright "
        "“textquotedblleft ”textquotedblright ½textonehalf ¼textonequarter ¾textthreequarters",
    ),
    # These are missing from the default font encoding, but LaTeX always declares T1 as well.
    **_commands(
        r"{\fontencoding{T1}\selectfont\%s}",
        '"textquotedbl ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG '
        "«guillemotleft »guillemotright „quotedblbase",
    ),
    **_commands(
        r"$\%s$",
        "\u00d7times ÷div ±pm ·cdot ≤leq ≥geq ≠neq ≈approx ≡equiv \u223csim ∞infty →rightarrow "
        "←leftarrow ↔leftrightarrow ⇒Rightarrow ↑uparrow ↓downarrow ∈in ∑Sigma ∏Pi ∂partial "
        "∆Delta √surd ✓surd ✔surd \u2217ast \u2113ell ϵepsilon ϕphi ϑvartheta "
        "\u03b1alpha βbeta \u03b3gamma δdelta εvarepsilon ζzeta ηeta θtheta \u03b9iota κkappa "
        "λlambda μmu \u03bdnu ξxi πpi \u03c1rho ςvarsigma \u03c3sigma τtau \u03c5upsilon φvarphi "
        "χchi ψpsi ωomega ΓGamma ΔDelta ΘTheta ΛLambda ΞXi ΠPi ΣSigma \u03a5Upsilon ΦPhi ΨPsi "
        "ΩOmega",
    ),
    "\N{MINUS SIGN}": "$-$",
    "\N{PRIME}": "$'$",
    "\N{HYPHEN}": "-",
    "\N{NO-BREAK SPACE}": "~",
}

# Combining mark: its text command, and its maths command if it sits above the letter.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", ""),
    "\u030c": ("v", "check"),
    "\u0323": ("d", ""),
    "\u0326": ("textcommabelow", ""),
    "\u0327": ("c", ""),
    "\u0328": ("k", ""),
    "\u0331": ("b", ""),
}


def escape(text: str) -> str:
    """Convert any text to ASCII that pdflatex prints as that text, with its line ends kept."""
    characters = re.findall(r".[\u0300-\u036f]*", unicodedata.normalize("NFC", text), re.DOTALL)
    try:
        escaped = "".join(map(_escape_character, characters))
    except KeyError as error:
        raise SpecificationError(
            f"Plain pdflatex cannot print {error.args[0]!r} in {text!r}. Reword it, or pass it as "
            "your own text with escape=False and compile with fonts that have it."
        ) from None
    # Doubled marks would otherwise merge into a dash or a quotation mark.
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def _escape_character(character: str) -> str:
    """Write one character, with any combining accents that follow it, in LaTeX.

    Raise KeyError if plain pdflatex cannot print it.
    """
    if character in _CHARACTERS:
        return _CHARACTERS[character]
    if character.isascii():
        return character
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks:
        return _accented(base, marks)
    if unicodedata.category(character) == "Cf":  # Invisible, such as a byte-order mark.
        return ""
    plain = unicodedata.normalize("NFKC", character)
    if plain == character:
        raise KeyError(character)
    kind = unicodedata.decomposition(character).partition(" ")[0]
    template = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}.get(kind, "%s")
    return template % "".join(map(_escape_character, plain))


def _accented(base: str, marks: list[str]) -> str:
    """Write the letter `base` in LaTeX with its accents, given as Unicode combining `marks`.

    An i or a j loses its dot under an accent. The ogonek needs the T1 font encoding.
    """
    accents = [_ACCENTS[mark] for mark in marks]
    above = [maths for _, maths in accents if maths]
    letter = rf"\{base}" if base in "ij" and above else _escape_character(base)
    # Text accents sit properly only on a single text letter; maths accents sit on anything.
    if above and (len(accents) > 1 or letter.startswith("$")):
        below = [mark for mark in marks if not _ACCENTS[mark][1]]
        letter = _accented(base, below) if below else letter
        letter = letter.strip("$") if letter.startswith("$") else rf"\mbox{{{letter}}}"
        for maths in above:
            letter = rf"\{maths}{{{letter}}}"
        return f"${letter}$"
    for command, _ in accents:
        letter = rf"\{command}{{{letter}}}"
    return rf"{{\fontencoding{{T1}}\selectfont{letter}}}" if "\u0328" in marks else letter
