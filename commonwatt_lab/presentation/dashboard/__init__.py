"""The live page. It reads the files that the utility writes, and so never slows a round."""
