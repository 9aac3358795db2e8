# Change the correction of a finished chain, without sampling again.
# From the top folder: cobaya run yaml/line_hartlap.yaml && cobaya run yaml/line_reweighted.yaml

output: chains/line_hartlap  # the chain to read

post:
  suffix: sellentin_heavens  # writes chains/line_hartlap.post.sellentin_heavens
  remove:
    likelihood:
      hartlap_like.HartlapLikelihood:
  add:
    likelihood:
      hartlap_like.HartlapLikelihood:  # inherits nothing, so every option is repeated
        path: yaml/data/line
        x: {file: data.txt, columns: x}
        data: {file: data.txt, columns: data}
        simulations: simulations.txt
        model: line
        correction: sellentin_heavens
