# Saves one matrix and one graph in the ways that R offers, into the folder given.
# A file's name begins with that of the matrix it means, which is in NAME.truth.
suppressMessages(library(Matrix))
setwd(commandArgs(TRUE)[1])
set.seed(1)

n <- 7
nodes <- c("Ann", "Bob", "Cy Lee", "Di", "Ed", "Flo", "Gus")
upper <- triu(rsparsematrix(n, n, 0.4, rand.x = function(k) sample(40, k) / 8), 1) + bandSparse(n, k = 1)
W <- as(upper + t(upper), "generalMatrix")
Q <- as(Diagonal(x = rowSums(W) + 1) - W, "generalMatrix")
truths <- list(W = W, Q = Q, P = sign(W), U = upper + Diagonal(n), D = Diagonal(x = diag(Q)), I = Diagonal(n))
for (name in names(truths)) write(as.vector(t(truths[[name]])), paste0(name, ".truth"), n)

dense <- as.matrix(Q)
named <- `dimnames<-`(dense, list(nodes, nodes))
unit <- diagN2U(as(truths$U, "triangularMatrix"))
objects <- list(
  Q_general = Q, Q_upper = forceSymmetric(Q), Q_lower = forceSymmetric(Q, "L"),
  Q_triplets = as(Q, "TsparseMatrix"), Q_rows = as(Q, "RsparseMatrix"),
  Q_half_triplets = as(forceSymmetric(Q), "TsparseMatrix"), Q_half_rows = as(forceSymmetric(Q), "RsparseMatrix"),
  Q_base = dense, Q_named = named, Q_named_sparse = Matrix(named, sparse = TRUE),
  Q_dense = as(Q, "denseMatrix"), Q_half_dense = Matrix(dense, sparse = FALSE),
  Q_packed = pack(Matrix(dense, sparse = FALSE)), Q_packed_lower = pack(forceSymmetric(dense, "L")),
  Q_in_list = list(mean = 1:n, model = list(Q = Q, formula = y ~ x)),
  P_pattern = as(W, "nMatrix"), P_logical = W > 0, P_half_pattern = forceSymmetric(as(W, "nMatrix")),
  P_base_logical = as.matrix(W) > 0, P_base_integer = (as.matrix(W) > 0) + 0L,
  U_unit = unit, U_dense = as(unit, "denseMatrix"), U_triangular = as(truths$U, "triangularMatrix"),
  D_diagonal = truths$D, I_unit = truths$I
)
for (name in names(objects)) saveRDS(objects[[name]], paste0(name, ".rds"))
factored <- forceSymmetric(Q)
invisible(Cholesky(factored)) # which the object keeps
saveRDS(factored, "Q_factored.rds")
saveRDS(Q, "Q_text.rds", ascii = TRUE)
saveRDS(Q, "Q_version2.rds", version = 2, compress = FALSE)
twice <- function(x) 2 * x
save(Q, n, nodes, twice, file = "Q_workspace.RData", compress = "xz")
save(Q, file = "Q_bzip2.RData", compress = "bzip2", version = 2)
# A workspace holds all sorts of things beside its matrix.
bytes <- structure(as.raw(0:254), note = "odd length")
others <- list(raw(0), matrix(as.raw(1:4), 2), .BaseNamespaceEnv, as.environment("package:stats"), lapply, sd)
compiled <- compiler::cmpfun(eval(bquote(function() .(as.raw(1:3)))))
for (text in c(FALSE, TRUE)) {
  suppressWarnings(save(bytes, others, compiled, Q, file = paste0("Q_crowded", text, ".RData"), ascii = text))
}
saveRDS(list(key = bytes, Q = Q), "Q_beside_raw.rds")
save(Q, W, file = "several.RData")
saveRDS(data.frame(from = 1:3, to = 2:4), "frame.rds")
saveRDS(replace(dense, 2, NA), "missing.rds")
invisible(writeMM(forceSymmetric(Q), "Q_market.mtx"))

ends <- summary(upper)
tables <- list(
  Q_dense = dense, Q_named = named, W_named = `dimnames<-`(as.matrix(W), list(nodes, nodes)),
  P_dense = sign(as.matrix(W)), Q_summary = as.data.frame(summary(Q)),
  P_summary = as.data.frame(summary(as(W, "nMatrix"))), P_which = which(as.matrix(W) > 0, arr.ind = TRUE),
  P_ids = cbind(ends$i, ends$j), P_names = cbind(nodes[ends$i], nodes[ends$j]),
  W_ids = cbind(ends$i, ends$j, ends$x), W_frame = data.frame(from = nodes[ends$i], to = nodes[ends$j], weight = ends$x)
)
for (name in names(tables)) {
  for (rows in c(TRUE, FALSE)) {
    stem <- paste(name, if (rows) "rows" else "norows", sep = "_")
    write.csv(tables[[name]], paste0(stem, ".csv"), row.names = rows)
    write.csv2(tables[[name]], paste0(stem, ".csv2"), row.names = rows)
    write.table(tables[[name]], paste0(stem, ".txt"), row.names = rows)
    write.table(tables[[name]], paste0(stem, ".tsv"), row.names = rows, quote = FALSE, sep = "\t")
  }
  write.table(tables[[name]], paste0(name, "_bare.txt"), row.names = FALSE, col.names = FALSE)
}
