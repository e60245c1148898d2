apiVersion: apps/v1
kind: Deployment
metadata:
  name: covey-edge
spec:
  template:
    spec:
      securityContext:
        # Otherwise each start would go through every file of the cache.
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: edge
          env:
            # A fifth less than the claim.
            - name: COVEY_DISK
              value: 80GiB
          resources:
            requests: {ephemeral-storage: null}
            limits: {ephemeral-storage: null}
      volumes:
        - name: data
          $patch: delete
