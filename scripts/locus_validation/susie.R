# susieR's credible sets, with its defaults. Arguments: the calls as bytes, a table of genes, and the output.
arguments <- commandArgs(trailingOnly = TRUE)
genes <- read.delim(arguments[2], header = FALSE)  # the gene, its window's first and last row, its values
samples <- ncol(genes) - 3
calls <- matrix(readBin(arguments[1], "raw", file.size(arguments[1])), nrow = samples)
out <- file(arguments[3], "w")
writeLines("GENE\tSIGNAL\tROW", out)
for (i in seq_len(nrow(genes))) {
  rows <- genes[i, 2]:genes[i, 3]
  x <- matrix(as.numeric(calls[, rows + 1]), nrow = samples)
  sets <- suppressMessages(susieR::susie(x, as.numeric(genes[i, -(1:3)])))$sets$cs
  for (k in seq_along(sets)) writeLines(paste(genes[i, 1], k, rows[sets[[k]]], sep = "\t"), out)
}
close(out)
