# Load a user's file, and write what it depends on: a line for each function, file and package.

arguments <- commandArgs(trailingOnly = TRUE)
files <- character()
mine <- new.env(parent = globalenv())
invisible(suppressMessages(trace(
  "source", quote(if (is.character(file)) files <<- c(files, file)), print = FALSE
)))
source(arguments[1], local = mine, encoding = "UTF-8")

# A function may load a package or read a file only when it is called, so the code is read too.
tokens <- do.call(rbind, lapply(files, function(file) {
  getParseData(parse(file, keep.source = TRUE, encoding = "UTF-8"))
}))
tokens <- tokens[tokens$terminal, ]
words <- gsub("^[\"'`]|[\"'`]$", "", tokens$text)
loaders <- which(words %in% c("library", "require", "requireNamespace", "loadNamespace"))
texts <- words[tokens$token == "STR_CONST"]
installed <- installed.packages()
packages <- c(loadedNamespaces(), words[tokens$token == "SYMBOL_PACKAGE"], words[loaders + 2])
packages <- intersect(packages, rownames(installed))
needed <- tools::package_dependencies(packages, installed, c("Depends", "Imports"), TRUE)
packages <- intersect(c(packages, unlist(needed)), rownames(installed))
packages <- sort(packages[!installed[packages, "Priority"] %in% "base"], method = "radix")

callable <- function(name) exists(name, mine, mode = "function")
writeLines(c(
  paste("version", "R", getRversion(), sep = "\t"),
  sprintf("version\t%s\t%s", packages, installed[packages, "Version"]),
  sprintf("function\t%s\t", Filter(callable, c(ls(mine), ls(globalenv())))),
  sprintf("file\t%s\t", unique(c(files, texts[file_test("-f", texts)])))
), arguments[2])
