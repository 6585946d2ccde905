description: Rauch-Tung-Striebel smoother; uses later data
method: rts
outlier_threshold: null
