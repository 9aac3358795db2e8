"""Typeset formulas as MathML, which browsers draw with no script, so the site works offline."""

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml


def _mathml(node, as_block):
    """Render with TeX's spacing: some after the name of a function, and none about a slash."""
    text = tex2mathml(node.astext(), as_block=as_block)
    text = text.replace("<mo>&ApplyFunction;", '<mo rspace="0.17em">&ApplyFunction;')
    return text.replace('<mo stretchy="false">/', '<mo stretchy="false" lspace="0" rspace="0">/')


def _inline(translator, node):
    translator.body.append(_mathml(node, as_block=False))
    raise nodes.SkipNode


def _block(translator, node):
    translator.body.append(f'<div class="formula">{_mathml(node, as_block=True)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_inline, None), (_block, None))
    return {"parallel_read_safe": True}
