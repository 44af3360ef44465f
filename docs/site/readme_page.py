"""Sends links to the README to the site's first page, which includes it."""


def redirect_links(sphinx, page, text):
    text[0] = text[0].replace("](../README.md", "](index.md")


def setup(sphinx):
    sphinx.connect("source-read", redirect_links)
    return {"parallel_read_safe": True}
