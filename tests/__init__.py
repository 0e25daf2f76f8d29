import gc

# The collected tests are millions of objects, which the collector would otherwise search again and again.
gc.set_threshold(50_000)
