"""The studies, each of which answers one question about an analysis.

A study is a folder with a function of the same name, which returns a frozen `Result`. The folder
`trials` and the modules beside this one hold what several studies share.
"""
