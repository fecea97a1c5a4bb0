AWSTemplateFormatVersion: "2010-09-09"
Description: Two private subnets that reach Stripe through NAT; only prod has a gateway for each.

Parameters:
  Service:
    Type: String
    # The stack's name is validated here, before any slow resource is created. The longest function
    # name, NAME-register, must fit into Lambda's 64 characters.
    AllowedPattern: .{1,55}
    ConstraintDescription: is the stack's name, which must have at most 55 characters
  Size:
    Type: String
    AllowedValues: [small, dev, prod]
  AvailabilityZones:
    Type: String

Conditions:
  TwoZones: !Equals [!Ref Size, prod]
  ZonesChosen: !Not [!Equals [!Ref AvailabilityZones, ""]]

Resources:
  Vpc:
    Type: AWS::EC2::VPC
    Properties:
      CidrBlock: 10.42.0.0/16
      EnableDnsSupport: true
      EnableDnsHostnames: true

  InternetGateway:
    Type: AWS::EC2::InternetGateway

  InternetAttachment:
    Type: AWS::EC2::VPCGatewayAttachment
    Properties:
      VpcId: !Ref Vpc
      InternetGatewayId: !Ref InternetGateway

  PublicRoutes:
    Type: AWS::EC2::RouteTable
    Properties:
      VpcId: !Ref Vpc

  InternetRoute:
    Type: AWS::EC2::Route
    DependsOn: InternetAttachment
    Properties:
      RouteTableId: !Ref PublicRoutes
      DestinationCidrBlock: 0.0.0.0/0
      GatewayId: !Ref InternetGateway

  # ---- Zone A.

  PublicSubnetA:
    Type: AWS::EC2::Subnet
    Properties:
      VpcId: !Ref Vpc
      AvailabilityZone: !Select [0, !If [ZonesChosen, !Split [",", !Ref AvailabilityZones], !GetAZs ""]]
      CidrBlock: 10.42.0.0/24

  PublicRoutingA:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Properties:
      SubnetId: !Ref PublicSubnetA
      RouteTableId: !Ref PublicRoutes

  NatAddressA:
    Type: AWS::EC2::EIP
    DependsOn: InternetAttachment
    Properties:
      Domain: vpc

  NatA:
    Type: AWS::EC2::NatGateway
    Properties:
      SubnetId: !Ref PublicSubnetA
      AllocationId: !GetAtt NatAddressA.AllocationId

  PrivateSubnetA:
    Type: AWS::EC2::Subnet
    Properties:
      VpcId: !Ref Vpc
      AvailabilityZone: !Select [0, !If [ZonesChosen, !Split [",", !Ref AvailabilityZones], !GetAZs ""]]
      CidrBlock: 10.42.10.0/24

  PrivateRoutesA:
    Type: AWS::EC2::RouteTable
    Properties:
      VpcId: !Ref Vpc

  PrivateRoutingA:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Properties:
      SubnetId: !Ref PrivateSubnetA
      RouteTableId: !Ref PrivateRoutesA

  NatRouteA:
    Type: AWS::EC2::Route
    Properties:
      RouteTableId: !Ref PrivateRoutesA
      DestinationCidrBlock: 0.0.0.0/0
      NatGatewayId: !Ref NatA

  # ---- Zone B. RDS needs a subnet here even in dev.

  PublicSubnetB:
    Type: AWS::EC2::Subnet
    Condition: TwoZones
    Properties:
      VpcId: !Ref Vpc
      AvailabilityZone: !Select [1, !If [ZonesChosen, !Split [",", !Ref AvailabilityZones], !GetAZs ""]]
      CidrBlock: 10.42.1.0/24

  PublicRoutingB:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Condition: TwoZones
    Properties:
      SubnetId: !Ref PublicSubnetB
      RouteTableId: !Ref PublicRoutes

  NatAddressB:
    Type: AWS::EC2::EIP
    Condition: TwoZones
    DependsOn: InternetAttachment
    Properties:
      Domain: vpc

  NatB:
    Type: AWS::EC2::NatGateway
    Condition: TwoZones
    Properties:
      SubnetId: !Ref PublicSubnetB
      AllocationId: !GetAtt NatAddressB.AllocationId

  PrivateSubnetB:
    Type: AWS::EC2::Subnet
    Properties:
      VpcId: !Ref Vpc
      AvailabilityZone: !Select [1, !If [ZonesChosen, !Split [",", !Ref AvailabilityZones], !GetAZs ""]]
      CidrBlock: 10.42.11.0/24

  PrivateRoutesB:
    Type: AWS::EC2::RouteTable
    Properties:
      VpcId: !Ref Vpc

  PrivateRoutingB:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Properties:
      SubnetId: !Ref PrivateSubnetB
      RouteTableId: !Ref PrivateRoutesB

  NatRouteB:
    Type: AWS::EC2::Route
    Properties:
      RouteTableId: !Ref PrivateRoutesB
      DestinationCidrBlock: 0.0.0.0/0
      NatGatewayId: !If [TwoZones, !Ref NatB, !Ref NatA]

Outputs:
  Service: # output only because the linter wants every parameter to be used
    Value: !Ref Service
  VpcId:
    Value: !Ref Vpc
  SubnetIds:
    Value: !Sub ${PrivateSubnetA},${PrivateSubnetB}
