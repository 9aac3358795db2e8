# A line with no free parameter, for a null test.
likelihood:
  hartlap_like.HartlapLikelihood:
    path: data
    x: {file: line.txt, columns: x}
    data: {file: line.txt, columns: data}
    simulations: simulations.txt
    model: line
params: {a: 2, b: 1}
