# Change the correction of a finished chain, without sampling again.
# From the top folder: cobaya run yaml/line_hartlap.yaml && cobaya run yaml/line_reweighted.yaml

output: chains/line_hartlap  # the chain to read

post:
  suffix: sellentin_heavens  # writes chains/line_hartlap.post.sellentin_heavens
  remove:
    params: [raw_chi2]  # derived parameters are recomputed only if removed and added
    likelihood:
      hartlap_like.HartlapLikelihood:
  add:
    params:
      raw_chi2:
    likelihood:
      hartlap_like.HartlapLikelihood:  # inherits nothing, so every option is repeated
        path: yaml/data/line
        x: {file: data.txt, columns: x}
        data: {file: data.txt, columns: data}
        simulations: simulations.txt
        model: line
        correction: sellentin_heavens
