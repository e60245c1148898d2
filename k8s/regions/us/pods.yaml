apiVersion: apps/v1
kind: Deployment
metadata:
  name: covey-edge
spec:
  template:
    spec:
      containers:
        - name: edge
          env:
            - name: COVEY_REGION
              value: us
            # The IP address of the covey-edge service, which DNS gives to visitors.
            - name: COVEY_PUBLIC_ADDRESS
              value: 192.0.2.10:443
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: covey-coordinator
spec:
  template:
    spec:
      containers:
        - name: coordinator
          env:
            - name: COVEY_REGION
              value: us
