# Write R's coloc's probabilities for each signal. The arguments are a study's prefix, a GWAS, and the output.
suppressMessages(library(coloc))
arguments <- commandArgs(trailingOnly = TRUE)
lbf <- read.delim(paste0(arguments[1], ".lbf.tsv.gz"))
signals <- read.delim(paste0(arguments[1], ".signals.tsv"))
gwas <- read.delim(arguments[2])
trait <- coloc:::approx.bf.estimates(gwas$beta / gwas$standard_error, gwas$standard_error^2, "quant")$lABF
names(trait) <- gwas$variant_id
rows <- Map(function(gene, number) {
  window <- lbf[lbf$molecular_trait_id == gene, ]
  signal <- setNames(window[[paste0("lbf_variable", number)]], window$variant)
  coloc.bf_bf(signal, trait[names(trait) %in% window$variant], trim_by_posterior = FALSE)$summary
}, signals$X.GENE, signals$SIGNAL)
write.table(do.call(rbind, rows), arguments[3], sep = "\t", row.names = FALSE)
