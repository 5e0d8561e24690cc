"""`--dashboard`: a page that shows a tracked run as it goes on.

The monitor's loop copies frames into `model`, which keeps a bounded `history`. A browser asks
`server` for the latest state whenever it is ready for one, so nothing ever queues up for it.
`static/` is the page.
"""
