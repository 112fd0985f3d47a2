# Write susieR's credible sets, with its defaults. The arguments are the calls as bytes, the genes, and the output.
arguments <- commandArgs(trailingOnly = TRUE)
genes <- read.delim(arguments[2], header = FALSE)  # the gene, its window's first and last row, its values
calls <- matrix(readBin(arguments[1], "raw", file.size(arguments[1])), nrow = ncol(genes) - 3)
lines <- "GENE\tSIGNAL\tID\tLBF"
for (i in seq_len(nrow(genes))) {
  rows <- genes[i, 2]:genes[i, 3]
  x <- matrix(as.numeric(calls[, rows + 1]), nrow = nrow(calls))
  fit <- suppressMessages(susieR::susie(x, as.numeric(genes[i, -(1:3)])))
  for (k in seq_along(fit$sets$cs)) {
    lists <- list(rows[fit$sets$cs[[k]]], round(fit$lbf_variable[fit$sets$cs_index[k], ], 4))
    lines <- c(lines, paste(c(genes[i, 1], k, sapply(lists, paste, collapse = " ")), collapse = "\t"))
  }
}
writeLines(lines, arguments[3])
