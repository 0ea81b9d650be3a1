"""Who has changed: new visits against each subject's own past, less what others share.

    h(y) = the fleet's shift + its categories' + the subject's own forecast + δ [t ≥ τ] + noise

is tested against δ = 0 for each recent onset τ. This is the generalised likelihood ratio test of a
step (Willsky and Jones 1976; Basseville and Nikiforov 1993), in units of the forecast's own errors.

scales.py has h, schedule.py the slots of time and the periods, and shifts.py what is shared in each
slot. courses.py follows the subjects, and watch.py learns all of that from a sample and gives the
p-values. history.py works out what earlier days would have said, and silence.py judges those who
have stopped reporting.
"""
